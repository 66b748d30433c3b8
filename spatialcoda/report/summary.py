"""Tables in plain numbers, as text and as HTML."""

from collections.abc import Mapping, Sequence
from html import escape
from textwrap import fill
from typing import Self

import numpy as np
import pandas as pd

from spatialcoda.runtime.errors import rounded

_WIDTH = 100
_HEADINGS = {"lower": "2.5%", "upper": "97.5%", "prob_negative": "P(<0)"}
# These columns have a fixed number of decimals. The others follow their row's sd, or their size.
_DECIMALS = {
    **dict.fromkeys(["dic", "p_dic", "waic", "p_waic", "log_evidence"], 1),
    "z": 2,
    **dict.fromkeys(["lcpo", "lcpo_joint", "lcpo_group"], 3),
    **dict.fromkeys(["prob_negative", "r2", "coverage", "share", "p"], 3),
}
_LEFT = 'style="text-align:left;vertical-align:top;white-space:normal"'

# A block is labelled lines, a table under its title, or remarks with one on each line.
Block = Mapping[str, str] | tuple[str, pd.DataFrame] | str


class Summary(str):
    """Text that shows as HTML in a notebook. It is made of labelled lines, tables and remarks."""

    html: str

    @classmethod
    def of(cls, blocks: Sequence[Block]) -> Self:
        """Render the blocks that are not empty."""
        shown = [block for block in blocks if not _is_empty(block)]
        text, html = zip(*map(_rendered, shown), strict=True)
        summary = cls("\n\n".join(text))
        summary.html = "".join(html)
        return summary

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self.html


class RemarkedTable(pd.DataFrame):
    """A DataFrame that prints in plain numbers, with remarks. Its slices are plain ones."""

    _metadata = ["remarks"]
    remarks: str = ""

    @classmethod
    def of(cls, table: pd.DataFrame, remarks: Sequence[str]) -> Self:
        remarked = cls(table)
        remarked.remarks = "\n".join(filter(None, remarks))
        return remarked

    def summary(self) -> Summary:
        return Summary.of([("", pd.DataFrame(self)), self.remarks or " "])

    def __repr__(self) -> str:
        return self.summary().rstrip()

    def _repr_html_(self) -> str:
        return self.summary().html


def in_plain_numbers(table: pd.DataFrame) -> pd.DataFrame:
    """Turn a table into text, in which an estimate has only the digits that mean something."""
    spread = next((table[name] for name in ("sd", "se") if name in table), None)
    columns = {name: _column_as_text(table[name], spread) for name in table}
    return pd.DataFrame(columns, table.index).rename(columns=_HEADINGS)


def _column_as_text(values: pd.Series, spread: pd.Series | None) -> Sequence[str]:
    if values.dtype.kind != "f":
        return values.astype(str)
    if values.name in _DECIMALS:
        decimals = np.array(_DECIMALS[values.name])
    elif spread is None:
        decimals = _decimals_for(values.abs()[values != 0].median(), digits=3)
    else:
        decimals = _decimals_for(spread, digits=2)
    decimals = np.broadcast_to(decimals, len(values))
    text = [_number(value, places) for value, places in zip(values, decimals, strict=True)]
    if values.name == "p":
        return np.where(values < 0.001, "<0.001", text).tolist()
    return text


def _decimals_for(sizes: pd.Series | float, digits: int) -> np.ndarray:
    """Return the decimals at which numbers of these sizes show so many significant digits."""
    with np.errstate(all="ignore"):
        decimals = np.ceil(-np.log10(sizes)) + digits - 1
    return np.nan_to_num(decimals, nan=3).clip(0, 12).astype(int)


def _number(value: float, decimals: int) -> str:
    if np.isnan(value):
        return "-"
    return f"{value:z.{decimals}f}" if abs(value) < 1e12 else rounded(value)


def _is_empty(block: Block) -> bool:
    content = block[1] if isinstance(block, tuple) else block
    return len(content) == 0


def _rendered(block: Block) -> tuple[str, str]:
    """Return the block as text and as HTML."""
    if isinstance(block, str):
        return block, "".join(f"<p>{escape(line)}</p>" for line in block.split("\n"))
    if isinstance(block, tuple):
        return _rendered_table(*block)
    return _rendered_lines(block)


def _rendered_table(title: str, table: pd.DataFrame) -> tuple[str, str]:
    table = in_plain_numbers(table).rename_axis([None] * table.index.nlevels)
    with pd.option_context("display.max_colwidth", None):
        text = table.to_string(col_space=7)
        html = f'<div style="overflow-x:auto">{table.to_html(border=0)}</div>'
    if not title:
        return text, html
    return f"{title}\n{text}", f"<h4>{escape(title)}</h4>{html}"


def _rendered_lines(lines: Mapping[str, str]) -> tuple[str, str]:
    indent = max(map(len, lines)) + 2
    text = (_wrapped(f"{label + ':':<{indent}}{value}", indent) for label, value in lines.items())
    rows = (
        f"<tr><th {_LEFT}>{escape(label)}</th><td {_LEFT}>{escape(value)}</td></tr>"
        for label, value in lines.items()
    )
    return "\n".join(text), f"<table>{''.join(rows)}</table>"


def _wrapped(line: str, indent: int) -> str:
    return fill(
        line, _WIDTH, subsequent_indent=" " * indent, break_long_words=False, break_on_hyphens=False
    )
