"""The page and the workbook."""

import html
import io
import json
import os
import shutil
import subprocess

import openpyxl
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline

import skpharmaco as sp
from skpharmaco.exceptions import DesignError
from skpharmaco.reporting.document import write_workbook
from tests.reporting.reading import Page, sheets_of
from tests.reporting.studies import DRUG, EVENT, registry

NAME, MATHS = "=1+1<b>", r"$x\nosuch$"  # As mathematics, the second would not even draw.
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
OFFLINE = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
# The report forbids scripts, so the page around it does the measuring.
MEASURE = """
onload = () => document.body.textContent = JSON.stringify([...document.querySelectorAll("iframe")]
  .map(frame => frame.contentDocument).map(page => ({
    heading: page.querySelector("h1").innerText,
    bold: page.querySelectorAll("b").length,
    drawn: [...page.images].filter(image => image.naturalWidth > 0).length,
    cut_off: [page.documentElement, ...page.querySelectorAll(".wide")]
      .filter(box => box.scrollWidth > box.clientWidth + 1).map(box => box.ariaLabel ?? "page"),
  })))
"""


@pytest.fixture(scope="module")
def report():
    """The awkward names are those of drugs, a level, a step, an analysis and the title."""
    cohort = registry(1_000).pharmaco.keep(lambda c: c["person_id"] > 20, NAME + MATHS)
    cohort = cohort.assign(sex=cohort["sex"].map({"F": NAME, "M": "$x$"}))
    windows = {NAME: [(-14, -1), (0, 13)], MATHS: 14}
    transformer = sp.SCCSTransformer({NAME: DRUG, MATHS: "N06A*"}, EVENT, window=windows)
    changes = {f"{NAME} $x$": {"season": "quarter"}}
    study = make_pipeline(transformer, sp.SCCS())
    return sp.report(study, cohort, sensitivity=changes, title=NAME)


@pytest.mark.slow
def test_names_stay_text_in_the_page_and_its_figures(report):
    page = Page(report.html)
    assert not {"b", "script", "link"} & set(page.tags)
    assert {NAME, f"{NAME} days 0 to 13", f"sex: {NAME}"} <= set(page.text)
    assert f"{NAME} $x$ (adjusted for age, season)" in page.text
    design, flow, forest, *_ = page.figure_text
    assert {f"{NAME}: At risk", f"{MATHS}: At risk"} <= set(design)
    assert NAME + MATHS in "".join(flow)
    assert {f"{NAME} days 0 to 13", f"{MATHS} days 0 to 13", f"{NAME} $x$"} <= set(forest)


def test_names_stay_text_in_the_workbook(report, tmp_path):
    report.save(tmp_path / "study.xlsx")
    book = openpyxl.load_workbook(tmp_path / "study.xlsx")
    cells = [cell for sheet in book for row in sheet.iter_rows() for cell in row]
    named = [cell for cell in cells if str(cell.value).startswith(NAME)]
    assert {cell.parent.title for cell in named} >= {"summary", "events", "estimates", "codes"}
    assert all(cell.data_type == "s" and cell.quotePrefix for cell in named)
    assert not any(cell.data_type == "f" for cell in cells)


def test_the_workbook_holds_the_text_and_the_tables(report, tmp_path):
    sheets = sheets_of(report, tmp_path)
    assert list(sheets) == ["summary", *report.tables]
    assert {report.result, report.methods, *report.remarks, report.disclosure} <= set(
        sheets["summary"]["text"]
    )
    for name in ("events", "codes"):
        pd.testing.assert_frame_equal(sheets[name], report.tables[name], check_dtype=False)


def test_a_text_that_is_too_long_for_a_cell_goes_on_in_the_next_rows():
    codes, file = " ".join(f"'CODE{k:05}'," for k in range(4_000)), io.BytesIO()
    write_workbook(file, {"run": pd.DataFrame({"item": ["drug", "next"], "value": [codes, 1]})})
    rows = pd.read_excel(file)
    assert rows["item"].tolist() == ["drug", "drug", "next"]
    assert "".join(rows["value"][:2]) == codes


def test_a_notebook_gets_the_page_in_a_frame(report):
    assert Page(report._repr_html_()).tags == ["iframe"]
    assert html.escape(report.html) in report._repr_html_()


def test_save_says_what_it_cannot_write(report, tmp_path):
    with pytest.raises(DesignError, match="print the page"):
        report.save(tmp_path / "study.pdf")
    with pytest.raises(FileNotFoundError, match="no folder"):
        report.save(tmp_path / "absent" / "study.html")
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("study", "options", "message"),
    [
        (sp.SCCS(), {}, "needs a pipeline"),
        (None, {"min_count": 0}, "min_count"),
        (None, {"min_count": 2.5}, "min_count"),
        (None, {"round_to": 0}, "round_to"),
        (None, {"rehearsal": pd.DataFrame({"bias": [0.1]})}, "the table of rehearse"),
        (None, {"title": 5}, "title must be text"),
    ],
)
def test_bad_arguments_are_refused(study, options, message):
    with pytest.raises(DesignError, match=message):
        sp.report(study, registry(1_000), **options)


@pytest.mark.slow
@pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not on PATH")
def test_chromium_shows_the_whole_page_on_a_wide_and_a_narrow_screen(report, tmp_path):
    report.save(tmp_path / "study.html")
    source = html.escape((tmp_path / "study.html").read_text(encoding="utf-8"))
    frames = "".join(
        f'<iframe width="{width}" srcdoc="{source}"></iframe>' for width in (1200, 375)
    )
    screens = tmp_path / "screens.html"
    screens.write_text(f'<meta charset="utf-8">{frames}<script>{MEASURE}</script>', "utf-8")
    is_root = hasattr(os, "geteuid") and os.geteuid() == 0
    options = [*OFFLINE, f"--user-data-dir={tmp_path / 'profile'}", *["--no-sandbox"] * is_root]
    command = [CHROMIUM, *options, "--dump-dom", screens.as_uri()]
    shown = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120, check=True)
    expected = {"heading": NAME, "bold": 0, "drawn": len(Page(report.html).links), "cut_off": []}
    assert json.loads(Page(shown.stdout).text[0]) == [expected, expected]
