"""Lay a report out as one HTML page."""

from collections.abc import Callable, Mapping
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skpharmaco.plotting.flow import plain_step
from skpharmaco.reporting.analysis import MAIN
from skpharmaco.reporting.characteristics import ALL, DIFFERENCE, QUARTILES
from skpharmaco.reporting.contents import Contents, Text
from skpharmaco.reporting.estimates import CASES, FRACTIONS, RATES, RATIOS
from skpharmaco.reporting.figures import Figure
from skpharmaco.reporting.wording import p_text, ratio_text
from skpharmaco.tables.disclosure import MASKED

_HEADINGS = {
    "person_years": "Person-years",
    "person_periods": "Person-periods",
    "excluded": "Persons excluded",
}


class Column(NamedTuple):
    heading: str
    cells: list[str]
    is_number: bool = False


def render_page(contents: Contents, figures: Mapping[str, list[Figure]]) -> str:
    tables, measure = contents.tables, contents.measure
    estimates, flow = tables["estimates"], tables["flow"]
    flow = flow[flow["set_aside"] == 0]
    shown = {
        "flow": _plain(flow.assign(step=flow["step"].map(plain_step)).drop(columns="set_aside")),
        "repairs": _plain(tables["repairs"]),
        "characteristics": _characteristics(tables["characteristics"]),
        "events": _plain(tables["events"]),
        "estimates": _estimates(estimates, measure),
        "attributable": _attributable(estimates),
        "subgroups": _estimates(tables["subgroups"], measure) if "subgroups" in tables else [],
        "compared": _estimates(tables["compared"], "effect") if "compared" in tables else [],
        "diagnostics": _diagnostics(tables["diagnostics"]),
        "rehearsal": _rehearsal(tables["rehearsal"]) if "rehearsal" in tables else [],
        "near_misses": _plain(tables.get("near_misses", pd.DataFrame())),
        "codes": _plain(tables["codes"].drop(columns="table")),
    }
    return _render("analysis.html", contents, figures, analyses=_headings(estimates), **shown)


def render_pooled_page(text: Text, figures: Mapping[str, list[Figure]], level: str) -> str:
    pooled, sites = text.tables["estimates"], text.tables["sites"]
    estimates = _estimates(pooled, text.measure, level)
    estimates[2:2] = [
        Column("Sites", _cells(pooled["n_sites"], _count), True),
        Column("p", _cells(pooled["p_value"], p_text), True),
    ]
    spread = [
        Column("Term", pooled["term"].tolist()),
        Column("Q", _cells(pooled["q"], _decimal), True),
        Column("p", _cells(pooled["q_p_value"], p_text), True),
        Column("I²", _cells(pooled["i_squared"], _percent), True),
    ]
    if "tau" in pooled.columns:
        predicted = _with_interval(
            pooled, ["estimate", "prediction_lower", "prediction_upper"], ratio_text
        )
        spread.append(Column("τ (log scale)", _cells(pooled["tau"], "{:.2f}".format), True))
        spread.append(Column(f"At a new site ({level} prediction interval)", predicted, True))
    by_site = [Column("Site", sites["site"].tolist()), *_estimates(sites, text.measure, level)]
    return _render("pooled.html", text, figures, estimates=estimates, spread=spread, sites=by_site)


def _render(name: str, text: Text, figures: Mapping[str, list[Figure]], **tables: Any) -> str:
    page = _templates().get_template(name)
    return str(page.render(contents=text, figures=figures, run=_run(text.tables["run"]), **tables))


@cache
def _templates() -> Any:
    import jinja2  # Only a report pays for this import.

    return jinja2.Environment(
        loader=jinja2.PackageLoader("skpharmaco.reporting", "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )


def _cells(values: pd.Series, write: Callable[[Any], str]) -> list[str]:
    return [v if isinstance(v, str) else "" if pd.isna(v) else write(v) for v in values]


def _count(value: float) -> str:
    return f"{int(value):,}"


def _decimal(value: float) -> str:
    return f"{value:,.1f}"


def _percent(value: float) -> str:
    return f"{value:.0%}" if np.isfinite(value) else "-∞"


def _plain(table: pd.DataFrame) -> list[Column]:
    columns = []
    for key, values in table.items():
        is_number = not all(isinstance(value, str) and value != MASKED for value in values)
        heading = _HEADINGS.get(str(key), str(key).replace("_", " ").capitalize())
        write = _decimal if key == "person_years" else _count
        columns.append(Column(heading, _cells(values, write), is_number))
    return columns


def _with_interval(table: pd.DataFrame, keys: list[str], write: Callable[[Any], str]) -> list[str]:
    values, lower, upper = (_cells(table[key], write) for key in keys)
    return [
        f"{value} ({low} to {high})" if low and high and value != MASKED else value
        for value, low, high in zip(values, lower, upper, strict=True)
    ]


def _filled(columns: list[Column]) -> list[Column]:
    return [column for column in columns if any(column.cells)]


def _characteristics(table: pd.DataFrame) -> list[Column]:
    lines: dict[str, dict[str, str]] = {}
    groups = list(table["group"].unique())
    for row in table.to_dict("records"):
        for k, (label, text) in enumerate(_characteristic_cells(row).items()):
            lines.setdefault(label, {})[row["group"]] = text
            if k == 0 and pd.notna(difference := row.get(DIFFERENCE)):
                lines[label][row["group"] + DIFFERENCE] = f"{difference:.2f}"
    columns = [Column("Characteristic", list(lines))]
    for k, group in enumerate(groups):
        columns.append(
            Column(group.capitalize(), [own.get(group, "") for own in lines.values()], True)
        )
        if k % 2:
            cells = [own.get(groups[k - 1] + DIFFERENCE, "") for own in lines.values()]
            columns.append(Column("Standardised difference", cells, True))
    return _filled(columns)


def _characteristic_cells(row: dict[Any, Any]) -> dict[str, str]:
    name, persons, percent = row["characteristic"], row["persons"], row["percent"]
    if pd.notna(persons):
        text = persons if isinstance(persons, str) else _count(persons)
        text += "" if isinstance(percent, str) or pd.isna(percent) else f" ({percent:.1f}%)"
        return {ALL if (name, row["level"]) == (ALL, "") else f"{name}: {row['level']}": text}
    mean, sd = _aligned([row["mean"], row["sd"]])
    median, lower, upper = _aligned([row[key] for key in QUARTILES])
    return {
        f"{name}: mean (SD)": f"{mean} ({sd})" if mean else "too few",
        f"{name}: median (IQR)": f"{median} ({lower} to {upper})" if lower else median or "too few",
    }


def _aligned(values: list[float]) -> list[str]:
    """Write rounded numbers with the same decimals."""
    digits = max(len(np.format_float_positional(each).partition(".")[2]) for each in values)
    return ["" if pd.isna(each) else f"{each:.{digits}f}" for each in values]


def _estimates(table: pd.DataFrame, measure: str, level: str = "95%") -> list[Column]:
    columns = [
        Column(k.capitalize(), table[k].tolist()) for k in ("term", "subgroup") if k in table
    ]
    if "events" in table.columns:
        exposed, events = (_cells(table[key], _count) for key in ("exposed_events", "events"))
        both = [f"{n} of {total}" if n else "" for n, total in zip(exposed, events, strict=True)]
        columns.append(Column("Events", both if any(both) else events, True))
    heading = f"{measure.capitalize()} ({level} CI)"
    columns.append(Column(heading, _with_interval(table, RATIOS, ratio_text), True))
    if "e_value" in table.columns:
        values, limits = (_cells(table[key], ratio_text) for key in ("e_value", "e_value_limit"))
        both = [f"{v} ({limit})" if limit else v for v, limit in zip(values, limits, strict=True)]
        columns.append(Column("p", _cells(table["p_value"], p_text), True))
        columns.append(Column("E-value (of limit)", both, True))
    return _filled([*columns, Column("Note", table["note"].tolist())])


def _attributable(estimates: pd.DataFrame) -> list[Column]:
    if CASES[0] not in estimates.columns or estimates[CASES[0]].isna().all():
        return []
    table = estimates[estimates[CASES[0]].notna()]
    return _filled(
        [
            Column("Term", table["term"].tolist()),
            Column("Attributable fraction", _with_interval(table, FRACTIONS, _percent), True),
            Column("Attributable cases", _with_interval(table, CASES, _decimal), True),
            Column("Per 100,000 prescriptions", _with_interval(table, RATES, _decimal), True),
        ]
    )


def _headings(estimates: pd.DataFrame) -> dict[int, str]:
    """Return, by row, the name of the analysis that starts there; none if there is only one."""
    if (estimates["analysis"] == MAIN).all():
        return {}
    firsts = estimates.drop_duplicates("analysis")
    covariates = firsts["adjusted_for"]
    adjusted = (" (adjusted for " + covariates + ")").mask(covariates == "", " (unadjusted)")
    return dict(firsts["analysis"] + adjusted.where(covariates != covariates.iloc[0], ""))


def _diagnostics(table: pd.DataFrame) -> list[Column]:
    pairs = zip(table["check"], table["term"], strict=True)
    checks = [f"{check}: {term}" if term else check for check, term in pairs]
    causes = table["cause"].map(lambda cause: f". Likely cause: {cause}" * bool(cause))
    return _filled(
        [
            Column("Check", checks),
            Column("Verdict", table["verdict"].tolist()),
            Column("Value", _with_interval(table, ["value", *RATIOS[1:]], _signed), True),
            Column("p", _cells(table["p_value"], p_text), True),
            Column("Passes if", table["threshold"].tolist()),
            Column("Note", (table["note"] + causes).str.removeprefix(". ").tolist()),
        ]
    )


def _rehearsal(table: pd.DataFrame) -> list[Column]:
    labels = [key for key in ("study", "scenario") if table[key].nunique() > 1] + ["term"]
    bias, error = _cells(table["bias"], "{:+.1%}".format), _cells(table["bias_se"], "{:.1%}".format)
    return [
        *(Column(key.capitalize(), table[key].astype(str).tolist()) for key in labels),
        *(
            Column(k.capitalize(), _cells(table[k], ratio_text), True)
            for k in ("truth", "estimate")
        ),
        Column(
            "Bias (SE)", [f"{b} ({e})" if e else b for b, e in zip(bias, error, strict=True)], True
        ),
        *(
            Column(key.replace("_", " ").capitalize(), _cells(table[key], _percent), True)
            for key in ("coverage", "power", "not_estimable")
        ),
    ]


def _signed(value: float) -> str:
    """A value that was rounded to two digits gets no third."""
    size = abs(value)
    is_rounded = 2 <= size < 100 and size == float(f"{size:.2g}")
    return "-" * (value < 0) + (f"{size:.{int(size < 10)}f}" if is_rounded else ratio_text(size))


def _run(table: pd.DataFrame) -> list[Column]:
    parts = {}
    for part, own in table.groupby("part", sort=False):
        is_step = str(part)[0].isupper() and " " not in str(part)
        lines = own["item"] + ("=" if is_step else ": ") + own["value"]
        parts[str(part)] = (", " if is_step or part == "versions" else "\n").join(lines)
    return [Column("Part", list(parts)), Column("As run", list(parts.values()))]
