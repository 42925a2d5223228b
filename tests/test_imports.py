"""`lint-imports` keeps the layers apart. Within a layer, this keeps the files out of circles."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.mark.slow
def test_no_files_import_each_other_in_a_circle():
    files = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in (ROOT / "skpharmaco").rglob("*.py")
    }
    imports = {
        name: {
            inner if (inner := f"{node.module}.{each.name}") in files else node.module
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
            if isinstance(node, ast.ImportFrom)
            for each in node.names
        }
        for name, path in files.items()
    }
    assert set(files) <= set(TopologicalSorter(imports).static_order())  # A circle raises.
