"""Write a report's text and tables as an Excel workbook."""

import re
from collections.abc import Mapping
from typing import Any, BinaryIO

import numpy as np
import pandas as pd

from skpharmaco.io.extras import optional_module

_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
_WIDEST_COLUMN = 70
_LONGEST_TEXT = 32_000  # Excel cuts a cell at 32,767 characters.
_PIECE = re.compile(rf".{{1,{_LONGEST_TEXT}}}(?: |\Z)|.{{{_LONGEST_TEXT}}}", re.DOTALL)


def write_workbook(file: BinaryIO, sheets: Mapping[str, pd.DataFrame]) -> None:
    openpyxl = optional_module("openpyxl", "Saving a report as .xlsx")
    book = openpyxl.Workbook()
    book.remove(book.active)
    bold, wrapped = openpyxl.styles.Font(bold=True), openpyxl.styles.Alignment(wrap_text=True)
    for name, table in sheets.items():
        sheet = book.create_sheet(name)
        sheet.freeze_panes = "A2"
        for k, (key, column) in enumerate(_within_cells(table).items(), start=1):
            values = [_cell_value(value) for value in (key, *column)]
            for row, value in enumerate(values, start=1):
                cell = sheet.cell(row, k, value)
                if isinstance(value, str):
                    # Else "=1+1" is a formula, at once or as soon as someone edits the cell.
                    cell.data_type, cell.quotePrefix, cell.alignment = "s", True, wrapped
            sheet.cell(1, k).font = bold
            longest = max(len(value) if isinstance(value, str) else 10 for value in values)
            letter = openpyxl.utils.get_column_letter(k)
            sheet.column_dimensions[letter].width = min(longest + 2, _WIDEST_COLUMN)
    book.save(file)


def _within_cells(table: pd.DataFrame) -> pd.DataFrame:
    """Continue a text that is too long for a cell in copies of its row, breaking it at a space."""
    for key in table.columns:
        if any(isinstance(value, str) and len(value) > _LONGEST_TEXT for value in table[key]):
            table = table.assign(**{key: table[key].astype(object).map(_pieces)}).explode(key)
    return table


def _pieces(value: Any) -> list[Any]:
    return _PIECE.findall(value) or [value] if isinstance(value, str) else [value]


def _cell_value(value: Any) -> str | float | None:
    if isinstance(value, str):
        return _NOT_IN_XML.sub("\ufffd", value) or None
    if pd.isna(value):
        return None
    number = value.item() if isinstance(value, np.generic) else value
    return number if np.isfinite(number) else str(number)
