"""The manual and the API pages cover every public name, and the README's links lead somewhere."""

import inspect
import re
from collections import Counter
from pathlib import Path
from pkgutil import resolve_name

import pandas as pd
import pytest

import skpharmaco as sp

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
# The API pages only repeat the docstrings, and the tutorials exist only after a build.
GENERATED = {"api", "tutorials"}
MODULES = (sp, sp.datasets, sp.exceptions, sp.plotting, sp.schemas, sp.steps)
PUBLIC = {name: getattr(module, name) for module in MODULES for name in module.__all__}
PUBLIC["pharmaco"] = type(pd.DataFrame().pharmaco)
# These mean what they mean in scikit-learn, whose manual explains them.
SCIKIT_LEARN = {
    "get_feature_names_out",
    "get_n_splits",
    "input_features",
    "params",
    "set_fit_request",
    "set_output",
    "set_params",
    "set_score_request",
    "shuffle",
    "split",
}


def words_in_code(markdown):
    spans = re.findall(r"```.*?```|`[^`]+`", markdown, flags=re.DOTALL)
    return set(re.findall(r"\w+", " ".join(spans)))


def is_ours(thing):
    is_code = inspect.isfunction(thing) or inspect.isclass(thing)
    return is_code and thing.__module__.startswith("skpharmaco")


def methods_and_arguments(thing):
    if not is_ours(thing):
        return set()
    if inspect.isfunction(thing):
        return set(inspect.signature(thing).parameters) - {"self"}
    methods = {name: each for name, each in inspect.getmembers(thing, is_ours) if name[0] != "_"}
    functions = list(methods.values())
    if thing is not PUBLIC["pharmaco"]:  # Only pandas calls the accessor's constructor.
        functions.append(thing.__init__)
    return set(methods).union(*map(methods_and_arguments, functions))


def manual_pages():
    return [page for page in DOCS.rglob("*.md") if page.relative_to(DOCS).parts[0] not in GENERATED]


def names_shown(page):
    """The names whose docstrings a page shows. A module shows all of its own."""
    for path in re.findall(r"^::: (\S+)", page.read_text(encoding="utf-8"), flags=re.MULTILINE):
        thing = resolve_name(path)
        yield "pharmaco" if thing is PUBLIC["pharmaco"] else path.rpartition(".")[2]
        if inspect.ismodule(thing):
            yield from thing.__all__


@pytest.fixture(scope="module")
def documented():
    pages = manual_pages()
    return set().union(*(words_in_code(page.read_text(encoding="utf-8")) for page in pages))


def test_prose_does_not_count_as_a_mention():
    assert words_in_code("a `b(c)` d\n```\ne\n```\nf `g`") == {"b", "c", "e", "g"}


def test_inherited_methods_and_their_arguments_are_found():
    assert {"interval", "summary", "nuisance"} <= methods_and_arguments(sp.SCCS)
    assert {"episodes", "stockpiling"} <= methods_and_arguments(PUBLIC["pharmaco"])


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_is_in_the_manual_with_its_methods_and_arguments(name, documented):
    names = {name} | methods_and_arguments(PUBLIC[name])
    assert names - SCIKIT_LEARN - documented == set()


def test_the_manual_includes_subfolders_but_not_the_api_pages():
    folders = {page.parent.name for page in manual_pages()}
    assert {"docs", "validation"} <= folders
    assert "api" not in folders


def test_every_public_name_is_on_exactly_one_api_page():
    shown = Counter(name for page in (DOCS / "api").glob("*.md") for name in names_shown(page))
    assert shown == Counter(list(PUBLIC)), "Each needs one line '::: skpharmaco.NAME' in docs/api/."


def test_the_links_of_the_readme_lead_to_files():
    """The docs build checks the links of the other pages."""
    links = re.findall(r"\]\((?!https?:)([^)#]+)", (ROOT / "README.md").read_text(encoding="utf-8"))
    assert links
    assert [link for link in links if not (ROOT / link).exists()] == []
