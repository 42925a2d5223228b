"""`report`, and the `Report` that it returns."""

from collections.abc import Mapping
from dataclasses import dataclass
from html import escape
from pathlib import Path

import pandas as pd

from skpharmaco.api_types import FilePath, StudyLike, Table
from skpharmaco.arguments import whole_number
from skpharmaco.exceptions import DesignError
from skpharmaco.plotting.canvas import matplotlib
from skpharmaco.reporting.analysis import Analysis
from skpharmaco.reporting.contents import gather
from skpharmaco.reporting.figures import draw_figures
from skpharmaco.reporting.page import render_page
from skpharmaco.reporting.workbook import write_workbook
from skpharmaco.runtime.atomic import replacing
from skpharmaco.tables.frames import is_dask


@dataclass(eq=False, repr=False)
class Report:
    """A study's results, as `report` returns them. It holds no person's records.

    Attributes
    ----------
    title, result, methods, disclosure : str
        The heading, the result in a sentence, the methods paragraph, and what is masked.
    cautions : list of str
        The failed checks and the warnings.
    tables : dict of DataFrame
        "flow", "characteristics", "events", "estimates", "diagnostics", "warnings", "codes",
        "run", with modifiers "subgroups", and with an `ActiveComparator` "compared". A masked
        cell holds the text "masked". Changing a table does not change what `save` writes.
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

    def __post_init__(self) -> None:
        rows = [("title", self.title), ("result", self.result)]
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
        return "\n".join([self.title, self.result, *self.cautions])

    def _repr_html_(self) -> str:
        """A frame keeps the page's style out of the notebook."""
        return (
            f'<iframe sandbox title="{escape(self.title)}" srcdoc="{escape(self.html)}" '
            'style="width: 100%; height: 45rem; border: 0"></iframe>'
        )


def report(
    study: StudyLike,
    cohort: Table,
    *,
    sensitivity: Mapping[str, Mapping[str, object]] | None = None,
    min_count: int | None = None,
    title: str | None = None,
) -> Report:
    """Fit a study, and gather what a paper and its reviewers ask for on one page.

    The page has the result, the methods, a flow chart, the characteristics of those analysed,
    events and person-years, the estimates, the checks of `diagnose`, the design's plots, the
    codes, and a record of the run. It has no id, and no person's date. It needs matplotlib.

    Parameters
    ----------
    study : Pipeline or WindowScan
        A transformer and an estimator of any design, fitted or not. A copy is fitted, and its
        warnings go into the report.
    cohort : DataFrame
        From `make_cohort` or `sample_controls`.
    sensitivity : dict, optional
        Named changes of the arguments, such as ``{"longer window": {"window": 56}}``. Write
        ``"sccs__interval"`` if two steps have the argument. They apply to a scan's best candidate.
    min_count : int, optional
        Mask the counts from 1 to just below this, and those that would give one back by
        subtraction. An estimate may still hint at its counts, and so may a second report.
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
    >>> result = sp.report(study, cohort, min_count=5)
    >>> result.title
    'A case-crossover study of N05A* and stroke'
    >>> result.tables["events"]["window"].tolist()
    ['N05A*', 'baseline']
    """
    if min_count is not None:
        min_count = whole_number(min_count, "min_count")
    if title is not None and not isinstance(title, str):
        raise DesignError(f"title must be text; got {title!r}.")
    if is_dask(cohort):
        raise DesignError(
            "report cannot run on a Dask DataFrame: it describes every person. Keep the persons "
            "that the study needs, with sample_controls or .pharmaco.keep, and call .compute(). "
            "The flow chart will still start from the extract."
        )
    matplotlib()  # Fail before a long fit, not after it.
    analysis = Analysis.fit(study, cohort, sensitivity)
    contents = gather(analysis, min_count, title)
    return Report(
        title=contents.title,
        result=contents.result,
        methods=contents.methods,
        disclosure=contents.limits,
        cautions=contents.cautions,
        tables=contents.tables,
        html=render_page(contents, draw_figures(contents, analysis)),
    )
