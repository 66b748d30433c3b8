"""Reading the sheets of an Excel workbook, .xlsx or .xls, as rows of cells."""

import io
import re
from collections.abc import Iterator
from contextlib import closing
from datetime import date

from spatialcoda.io.cells import WorkbookDate, WorkbookError, WorkbookNumber

# A file of each format begins with these bytes.
_XLSX_SIGNATURE = b"PK\x03\x04"
_XLS_SIGNATURE = b"\xd0\xcf\x11\xe0"
# In a number format, what is quoted or escaped is only a label.
_LABEL = r'"[^"]*"|[\\_*].'


def is_workbook(content: bytes) -> bool:
    return content.startswith((_XLSX_SIGNATURE, _XLS_SIGNATURE))


def read_sheets(content: bytes) -> dict[str, list[list[str]]]:
    """Return each sheet's rows by its name, all of one length."""
    sheets = dict((_xlsx_sheets if content.startswith(_XLSX_SIGNATURE) else _xls_sheets)(content))
    for rows in sheets.values():
        width = max(map(len, rows), default=0)
        for row in rows:
            row += [""] * (width - len(row))
        while rows and not any(rows[-1]):
            rows.pop()
    return sheets


def _as_cell(value: object, number_format: str, *, is_error: bool) -> str:
    """Return text as it was typed, and numbers and dates as they are stored."""
    if is_error:
        return WorkbookError()
    if isinstance(value, date):
        return WorkbookDate(value)
    # The types are compared exactly, because a boolean is an instance of int.
    if type(value) is not int and type(value) is not float:
        return "" if value is None else str(value)
    is_percentage = "%" in re.sub(_LABEL, "", number_format)
    if re.match(r'["\\]?[<≤](?!.*\[[<>=])', number_format):
        return f"<{value * 100**is_percentage:.15g}"
    return WorkbookNumber.of(int(value) if value % 1 == 0 else value, is_percentage)


def _xlsx_sheets(content: bytes) -> Iterator[tuple[str, list[list[str]]]]:
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    with closing(book):
        for sheet in book.worksheets:
            # Some programs state a sheet's size wrongly.
            sheet.reset_dimensions()
            rows = [
                [
                    _as_cell(one.value, one.number_format, is_error=one.data_type == "e")
                    for one in row
                ]
                for row in sheet.rows
            ]
            yield sheet.title, rows


def _xls_sheets(content: bytes) -> Iterator[tuple[str, list[list[str]]]]:
    import xlrd

    book = xlrd.open_workbook(file_contents=content, formatting_info=True)

    def as_cell(cell: xlrd.sheet.Cell) -> str:
        value = bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value
        if cell.ctype == xlrd.XL_CELL_DATE:
            value = xlrd.xldate_as_datetime(value, book.datemode)
        number_format = book.format_map[book.xf_list[cell.xf_index].format_key].format_str
        return _as_cell(value, number_format, is_error=cell.ctype == xlrd.XL_CELL_ERROR)

    for sheet in book.sheets():
        yield sheet.name, [list(map(as_cell, row)) for row in sheet]
