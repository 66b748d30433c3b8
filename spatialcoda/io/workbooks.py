"""From an Excel workbook to rows of cells."""

import io
from typing import Any

import pandas as pd

from spatialcoda.io.cells import Stored

MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def sheets_of(content: bytes) -> dict[str, pd.DataFrame]:
    return pd.read_excel(io.BytesIO(content), None, header=None, dtype=object, na_filter=False)


def rows_of(content: bytes, name: str, sheet: pd.DataFrame) -> list[list[str]]:
    """Text as it is typed, and numbers as they are stored."""
    rows = sheet.to_numpy().tolist()
    typed = any(
        isinstance(cell, str) and ("%" in cell or "<" in cell) for row in rows for cell in row
    )
    per_cent = _per_cent_cells(content, name) if typed else set()
    return [
        [_cell(value, (i, j) in per_cent) for j, value in enumerate(row)]
        for i, row in enumerate(rows)
    ]


def _cell(value: Any, per_cent: bool) -> str:
    return Stored.of(value, per_cent) if type(value) in (int, float) else str(value)


def _per_cent_cells(content: bytes, name: str) -> set[tuple[int, int]]:
    """Those that show a hundred times what they store."""
    if content.startswith(MARKS[0]):
        import openpyxl

        sheet = openpyxl.load_workbook(io.BytesIO(content), read_only=True)[name]
        cells = (cell for row in sheet for cell in row if cell.value is not None)
        formats = {(cell.row - 1, cell.column - 1): cell.number_format for cell in cells}
    else:
        import xlrd

        book = xlrd.open_workbook(file_contents=content, formatting_info=True)
        formats = {
            (i, j): book.format_map[book.xf_list[cell.xf_index].format_key].format_str
            for i, row in enumerate(book.sheet_by_name(name))
            for j, cell in enumerate(row)
        }
    # A quoted or escaped sign is only a label.
    return {at for at, text in formats.items() if "%" in text.replace('%"', "").replace("\\%", "")}
