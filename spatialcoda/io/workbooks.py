"""Reading the sheets of an Excel workbook, .xlsx or .xls, as rows of cells."""

import io
from typing import TypeAlias

import pandas as pd

from spatialcoda.io.cells import WorkbookNumber

# A file of each format begins with these bytes.
_XLSX_SIGNATURE = b"PK\x03\x04"
_XLS_SIGNATURE = b"\xd0\xcf\x11\xe0"

# A cell's row and column are counted from 0.
_Position: TypeAlias = tuple[int, int]


def is_workbook(content: bytes) -> bool:
    return content.startswith((_XLSX_SIGNATURE, _XLS_SIGNATURE))


def read_sheets(content: bytes) -> dict[str, pd.DataFrame]:
    """Return every sheet by its name, with the cells as they are stored."""
    return pd.read_excel(
        io.BytesIO(content), sheet_name=None, header=None, dtype=object, na_filter=False
    )


def sheet_rows(content: bytes, sheet_name: str, sheet: pd.DataFrame) -> list[list[str]]:
    """Return a sheet's rows, with text as it was typed and numbers as they are stored."""
    rows = sheet.to_numpy().tolist()
    # The formats take a second reading, and matter only beside text such as "5%" or "<1".
    needs_formats = any(
        isinstance(cell, str) and ("%" in cell or "<" in cell) for row in rows for cell in row
    )
    percentages = _percentage_cells(content, sheet_name) if needs_formats else set()
    return [
        [_as_cell(value, (i, j) in percentages) for j, value in enumerate(row)]
        for i, row in enumerate(rows)
    ]


def _as_cell(value: object, is_percentage: bool) -> str:
    # The types are compared exactly, because a boolean is an instance of int.
    if type(value) is int or type(value) is float:
        return WorkbookNumber.of(value, is_percentage)
    return str(value)


def _percentage_cells(content: bytes, sheet_name: str) -> set[_Position]:
    """Return the positions of the cells that show a hundred times what they store."""
    if content.startswith(_XLSX_SIGNATURE):
        formats = _xlsx_number_formats(content, sheet_name)
    else:
        formats = _xls_number_formats(content, sheet_name)
    return {position for position, code in formats.items() if _is_percentage_format(code)}


def _is_percentage_format(number_format: str) -> bool:
    # A quoted or escaped sign is only a label.
    return "%" in number_format.replace('%"', "").replace("\\%", "")


def _xlsx_number_formats(content: bytes, sheet_name: str) -> dict[_Position, str]:
    import openpyxl

    sheet = openpyxl.load_workbook(io.BytesIO(content), read_only=True)[sheet_name]
    cells = (cell for row in sheet for cell in row if cell.value is not None)
    return {(cell.row - 1, cell.column - 1): cell.number_format for cell in cells}


def _xls_number_formats(content: bytes, sheet_name: str) -> dict[_Position, str]:
    import xlrd

    book = xlrd.open_workbook(file_contents=content, formatting_info=True)
    formats = {}
    for i, row in enumerate(book.sheet_by_name(sheet_name)):
        for j, cell in enumerate(row):
            style = book.xf_list[cell.xf_index]
            formats[i, j] = book.format_map[style.format_key].format_str
    return formats
