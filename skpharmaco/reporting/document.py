"""`report`, and the `Report` that it returns and that saves itself."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from html import escape
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pandas as pd

from skpharmaco.api_types import FilePath, StudyLike, Table
from skpharmaco.exceptions import DesignError
from skpharmaco.io.extras import optional_module
from skpharmaco.plotting.canvas import matplotlib
from skpharmaco.reporting.analysis import Analysis
from skpharmaco.reporting.checks import check_rehearsal
from skpharmaco.reporting.contents import Text, gather
from skpharmaco.reporting.figures import draw_figures
from skpharmaco.reporting.page import render_page
from skpharmaco.reporting.pooled import pooled_report
from skpharmaco.runtime.atomic import replacing
from skpharmaco.tables.disclosure import Gate

_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
_WIDEST_COLUMN = 70
_LONGEST_TEXT = 32_000  # Excel cuts a cell at 32,767 characters.
_PIECE = re.compile(rf".{{1,{_LONGEST_TEXT}}}(?: |\Z)|.{{{_LONGEST_TEXT}}}", re.DOTALL)


@dataclass(eq=False, repr=False)
class Report:
    """A study's results, as `report` returns them. It holds no person's records.

    Attributes
    ----------
    title, result, methods, disclosure : str
        The heading, the result in a sentence, the methods, and what is masked.
    remarks : list of str
        What stands beside the result: the covariates, the checks that ran, and any rehearsal.
    cautions : list of str
        The failed checks, the warnings, a search that chose the study, and what to do next.
    tables : dict of DataFrame
        "flow", "repairs", "characteristics", "events", "estimates", "diagnostics", "warnings",
        "codes" and "run", and where they apply "subgroups", "compared", "rehearsal" and
        "near_misses". A report of pooled sites has "estimates", "sites" and "run". A masked cell
        holds the text "masked". Changing a table does not change what `save` writes.
    html : str
        The page.
    """

    title: str
    result: str
    methods: str
    disclosure: str
    cautions: list[str]
    tables: dict[str, pd.DataFrame]
    html: str
    remarks: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        rows = [("title", self.title), ("result", self.result)]
        rows += [("remark", remark) for remark in self.remarks]
        rows += [("caution", caution) for caution in self.cautions]
        rows += [("methods", self.methods), ("disclosure", self.disclosure)]
        self._sheets = {"summary": pd.DataFrame(rows, columns=["item", "text"])}
        self._sheets |= {name: table.copy() for name, table in self.tables.items()}

    def save(self, path: FilePath) -> None:
        """Write one ``.html`` file that needs no network, or the text and tables as ``.xlsx``."""
        path = Path(path).expanduser()
        suffix = path.suffix.lower()
        if suffix not in (".html", ".htm", ".xlsx"):
            raise DesignError(
                f"A report is saved as .html or .xlsx; got {path.name!r}. For a PDF, print the "
                "page from a browser."
            )
        if not path.parent.is_dir():
            raise FileNotFoundError(f"There is no folder {str(path.parent)!r} to save a report in.")
        with replacing(path, durable=False) as file:
            if suffix == ".xlsx":
                write_workbook(file, self._sheets)
            else:
                file.write(self.html.encode())

    def __repr__(self) -> str:
        return "\n".join([self.title, self.result, *self.remarks, *self.cautions])

    def _repr_html_(self) -> str:
        """A frame keeps the page's style out of the notebook."""
        return (
            f'<iframe sandbox title="{escape(self.title)}" srcdoc="{escape(self.html)}" '
            'style="width: 100%; height: 45rem; border: 0"></iframe>'
        )


def report(
    study: StudyLike | pd.DataFrame,
    cohort: Table | None = None,
    *,
    sensitivity: Mapping[str, Mapping[str, object]] | None = None,
    min_count: int | None = None,
    round_to: int | None = None,
    rehearsal: pd.DataFrame | None = None,
    title: str | None = None,
) -> Report:
    """Fit a study, and gather what a paper and its reviewers ask for on one page.

    The page has the result, the methods, a flow chart, the characteristics of those analysed,
    events and person-years, the estimates, the checks of `diagnose`, the design's plots, the
    codes, and a record of the run. It has no id, and no person's date. It needs matplotlib.

    Parameters
    ----------
    study : Pipeline, WindowScan or DataFrame
        A transformer and an estimator of any design, fitted or not. A copy is fitted, and its
        warnings go into the report. Or the table of `pool`, without a cohort.
    cohort : DataFrame
        From `make_cohort` or `sample_controls`, on Dask too.
    sensitivity : dict, optional
        Named changes of the arguments, such as ``{"longer window": {"window": 56}}``. Write
        ``"sccs__interval"`` if two steps have the argument. They apply to a scan's best candidate.
    min_count : int, optional
        Mask each count of fewer persons than this, and the means, checks and estimates that rest
        on it. Without `round_to` the others stay exact, and a reader may subtract them.
    round_to : int, optional
        Round the other counts to this multiple, and work out percentages and rates from those.
        ``min_count=8, round_to=5`` is OpenSAFELY's rule. `min_count` is by default this number.
    rehearsal : DataFrame, optional
        The table of `rehearse` for this study, to show beside the result.
    title : str, optional
        By default, the design with the drug and the event.

    Returns
    -------
    Report

    See Also
    --------
    diagnose : The checks alone.
    likelihood_profile : What a site sends for pooling.

    Examples
    --------
    >>> import skpharmaco as sp
    >>> from sklearn.pipeline import make_pipeline
    >>> cohort = sp.datasets.make_registry(2_000).cohort()
    >>> study = make_pipeline(sp.CaseCrossoverTransformer("N05A*", "stroke"), sp.CaseCrossover())
    >>> result = sp.report(study, cohort, min_count=8, round_to=5)
    >>> result.title
    'A case-crossover study of N05A* and stroke'
    >>> result.tables["events"]["window"].tolist()
    ['N05A*', 'baseline']
    """
    gate = Gate.read(min_count, round_to)
    if title is not None and not isinstance(title, str):
        raise DesignError(f"title must be text; got {title!r}.")
    matplotlib()  # Fail before a long fit, not after it.
    if isinstance(study, pd.DataFrame):
        if any(each is not None for each in (cohort, sensitivity, rehearsal)):
            raise DesignError(
                "report was given a table in place of a study. The table of pool takes no cohort, "
                "sensitivity or rehearsal: those belong in each site's own report."
            )
        return _report(*pooled_report(study, title, gate))
    if cohort is None:
        raise DesignError("report needs a study and its cohort, or else the table of pool.")
    check_rehearsal(rehearsal)
    analysis = Analysis.fit(study, cohort, sensitivity)
    contents = gather(analysis, gate, title, rehearsal)
    return _report(contents, render_page(contents, draw_figures(contents, analysis)))


def _report(text: Text, html: str) -> Report:
    return Report(
        title=text.title,
        result=text.result,
        methods=text.methods,
        disclosure=text.limits,
        cautions=text.cautions,
        tables=text.tables,
        html=html,
        remarks=text.remarks,
    )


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
