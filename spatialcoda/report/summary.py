"""Tables in plain numbers, as text and as HTML."""

from collections.abc import Mapping, Sequence
from html import escape
from textwrap import fill
from typing import Any, Self

import numpy as np
import pandas as pd

from spatialcoda.runtime.errors import rounded

_WIDTH = 100
_HEADINGS = {"lower": "2.5%", "upper": "97.5%", "prob_negative": "P(<0)"}
# Columns whose decimals are fixed. The others follow their row's sd, or else their own size.
_DECIMALS = dict.fromkeys(["dic", "p_dic", "waic", "p_waic", "log_evidence"], 1) | {"z": 2}
_DECIMALS |= dict.fromkeys(
    ["lcpo", "lcpo_joint", "prob_negative", "r2", "coverage", "share", "p"], 3
)

Block = Mapping[str, str] | tuple[str, pd.DataFrame] | str


class Summary(str):
    """Text that shows as HTML in a notebook. It is made of labelled lines, tables and remarks."""

    html: str

    @classmethod
    def of(cls, blocks: Sequence[Block]) -> Self:
        shown = [b for b in blocks if len(b[1] if isinstance(b, tuple) else b)]
        text, html = zip(*map(_rendered, shown), strict=True)
        summary = cls("\n\n".join(text))
        summary.html = "".join(html)
        return summary

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self.html


def in_plain_numbers(table: pd.DataFrame) -> pd.DataFrame:
    """As text. An estimate has the digits that its uncertainty leaves meaningful."""
    spread = next((table[name] for name in ("sd", "se") if name in table), None)
    columns = {}
    for name in table:
        values, decimals = table[name], _DECIMALS.get(name)
        if values.dtype.kind != "f":
            columns[name] = values.astype(str)
            continue
        sizes = values.abs()[values != 0].median() if spread is None else spread
        with np.errstate(all="ignore"):
            own = np.nan_to_num(np.ceil(-np.log10(sizes)) + 1 + (spread is None), nan=3).clip(0, 12)
        places = np.broadcast_to(own if decimals is None else decimals, len(values)).astype(int)
        columns[name] = [_number(*pair) for pair in zip(values, places, strict=True)]
        if name == "p":
            columns[name] = np.where(values < 0.001, "<0.001", columns[name])
    return pd.DataFrame(columns, table.index).rename(columns=_HEADINGS)


def _number(value: float, decimals: int) -> str:
    if np.isnan(value):
        return "-"
    return f"{value:z.{decimals}f}" if abs(value) < 1e12 else rounded(value)


def _rendered(block: Any) -> tuple[str, str]:
    if isinstance(block, str):
        return block, "".join(f"<p>{escape(line)}</p>" for line in block.split("\n"))
    if isinstance(block, tuple):
        title, table = block[0], in_plain_numbers(block[1])
        heading = f"<h4>{escape(title)}</h4>" * bool(title)
        table = table.rename_axis([None] * table.index.nlevels)
        with pd.option_context("display.max_colwidth", None):
            html = f'{heading}<div style="overflow-x:auto">{table.to_html(border=0)}</div>'
            return f"{title}\n" * bool(title) + table.to_string(col_space=7), html
    width = max(map(len, block)) + 2
    lines = [_wrapped(f"{label + ':':<{width}}{value}", width) for label, value in block.items()]
    left = 'style="text-align:left;vertical-align:top;white-space:normal"'
    rows = (
        f"<tr><th {left}>{escape(k)}</th><td {left}>{escape(v)}</td></tr>" for k, v in block.items()
    )
    return "\n".join(lines), f"<table>{''.join(rows)}</table>"


def _wrapped(line: str, indent: int) -> str:
    return fill(
        line, _WIDTH, subsequent_indent=" " * indent, break_long_words=False, break_on_hyphens=False
    )
