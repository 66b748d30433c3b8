"""Names in scripts that Matplotlib's font lacks, such as Chinese, get a font that has them."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, wraps
from typing import TYPE_CHECKING, ParamSpec, TypeVar

from spatialcoda.runtime.errors import warn

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import FigureBase
    from matplotlib.text import Text

Arguments = ParamSpec("Arguments")
Drawing = TypeVar("Drawing", bound="Axes | FigureBase")


def legible(draw: Callable[Arguments, Drawing]) -> Callable[Arguments, Drawing]:
    """Make a function that returns axes or a figure find fonts for all its text."""

    @wraps(draw)
    def draw_legibly(*arguments: Arguments.args, **options: Arguments.kwargs) -> Drawing:
        drawing = draw(*arguments, **options)
        _find_fonts(drawing.figure or drawing)
        return drawing

    return draw_legibly


def _find_fonts(figure: Axes | FigureBase) -> None:
    """Add a font to each text that needs one. Spell out the characters that no font has."""
    from matplotlib import font_manager
    from matplotlib.axis import Axis
    from matplotlib.text import Text

    lacking: set[str] = set()
    texts: list[Text] = [text for text in figure.findobj(Text) if not text.get_text().isascii()]
    for text in texts:
        fonts = text.get_fontproperties()
        present = _characters_of(font_manager.findfont(fonts))
        missing = {letter for letter in text.get_text() if ord(letter) not in present} - {"\n"}
        families = {letter: _family_with(letter) for letter in sorted(missing)}
        additions = dict.fromkeys(family for family in families.values() if family)
        text.set_fontfamily([*fonts.get_family(), *additions])
        lacking.update(letter for letter, family in families.items() if not family)
    if not lacking:
        return

    warn(
        f"No installed font has {''.join(sorted(lacking))!r}, so the figure shows their code "
        "points. Install one, such as Noto Sans CJK, and delete Matplotlib's font cache."
    )
    spelled_out = {ord(letter): f"<{ord(letter):X}>" for letter in lacking}
    # An axis writes its ticks' labels anew whenever it is drawn.
    for axis in figure.findobj(Axis):
        labels = [label.get_text() for label in axis.get_ticklabels()]
        if lacking & set("".join(labels)):
            axis.set_ticks(axis.get_ticklocs(), [label.translate(spelled_out) for label in labels])
    for text in texts:
        text.set_text(text.get_text().translate(spelled_out))


def _family_with(letter: str) -> str | None:
    """Return the first installed family of upright fonts that has the character."""
    from matplotlib import font_manager

    for font in sorted(font_manager.fontManager.ttflist, key=lambda font: font.name):
        # Matplotlib's font of last resort has a box for every character.
        is_usable = font.style == "normal" and not font.name.startswith(("Last Resort", "."))
        if is_usable and ord(letter) in _characters_of(font.fname):
            return font.name
    return None


@cache
def _characters_of(path: str) -> frozenset[int]:
    from matplotlib.ft2font import FT2Font

    try:
        font = FT2Font(str(path))
    except (OSError, RuntimeError):
        # The list of fonts is cached, and may name one that has been removed.
        return frozenset()
    return frozenset(font.get_charmap())
