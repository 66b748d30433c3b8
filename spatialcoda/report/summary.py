"""A summary that prints as text, and shows as HTML in a notebook."""

from collections.abc import Mapping
from html import escape
from typing import Self

import pandas as pd


class Summary(str):
    """Text, made of a heading and titled tables."""

    html: str

    @classmethod
    def of(cls, heading: str, tables: Mapping[str, pd.DataFrame]) -> Self:
        tables = {title: table for title, table in tables.items() if len(table)}
        text = [
            f"{title}\n{table.to_string(float_format=_number)}" for title, table in tables.items()
        ]
        summary = cls("\n\n".join([heading, *text]))
        summary.html = f"<pre>{escape(heading)}</pre>" + "".join(
            f"<h4>{escape(title)}</h4>{table.to_html(float_format=_number, border=0)}"
            for title, table in tables.items()
        )
        return summary

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self.html


def _number(value: float) -> str:
    return f"{value:.1f}" if 1000 <= abs(value) < 1e9 else f"{value:.4g}"
