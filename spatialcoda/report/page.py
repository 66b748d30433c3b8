"""One HTML page that needs no other file, and runs no script."""

import base64
from collections.abc import Mapping
from html import escape
from typing import TYPE_CHECKING

from spatialcoda.plot.canvas import png_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DPI = 110
_FULL_WIDTH_PIXELS = 1500
_STYLE = """
body { font: 16px/1.45 system-ui, sans-serif; color: #222; background: #fff; margin: 0 auto;
       max-width: 64rem; padding: 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.5rem } h4 { margin: 1.2rem 0 0.3rem }
h2 { font-size: 1.2rem; margin-top: 2.2rem; border-bottom: 1px solid #ccc }
table { border-collapse: collapse; font-size: 0.9rem; font-variant-numeric: tabular-nums }
th, td { padding: 0.2rem 0.6rem; text-align: right; vertical-align: top }
th, .dataframe td { overflow-wrap: normal } .dataframe td { white-space: nowrap }
tbody th { text-align: left } thead { border-bottom: 1px solid #999 }
.dataframe tbody tr:nth-child(even) { background: #f4f4f4 }
img { max-width: 100%; height: auto; display: block; margin: 1rem 0 }
img.large { width: 100%; max-height: 80rem; object-fit: contain }
"""


def page(title: str, sections: Mapping[str, str]) -> str:
    """Return the page. The `sections` are HTML already; the title and headings are text."""
    body = "".join(f"<h2>{escape(name)}</h2>{html}" for name, html in sections.items() if html)
    policy = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
    return (
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">'
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head>"
        f"<body><h1>{escape(title)}</h1>{body}</body></html>"
    )


def image(figure: "Figure", description: str, *, fills_page: bool = False) -> str:
    """Return a figure as an embedded image."""
    dpi = round(_FULL_WIDTH_PIXELS / figure.get_figwidth()) if fills_page else _DPI
    data = base64.b64encode(png_of(figure, dpi)).decode()
    style = ' class="large"' if fills_page else ""
    return f'<img alt="{escape(description)}"{style} src="data:image/png;base64,{data}">'
