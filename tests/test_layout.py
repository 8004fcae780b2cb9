"""Imports point one way, as docs/architecture.md lays out."""

import ast
import re
from dataclasses import fields
from importlib.util import resolve_name
from pathlib import Path

import pecem_fenicsx as pecem
from pecem_fenicsx.run.summary import Stats

PACKAGE = Path(pecem.__file__).parent
DOCS = Path(__file__).parents[1] / "docs"


def test_no_module_imports_from_a_later_row():
    table = (DOCS / "architecture.md").read_text().split("## ")[0]
    cells = re.findall(r"^\| (`.*?) \|", table, re.MULTILINE)
    rows = {name: row for row, cell in enumerate(cells) for name in re.findall(r"\w+", cell)}
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        if parts[0].startswith("_"):
            continue
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level:
                name = resolve_name(
                    "." * node.level + (node.module or ""), ".".join(["p", *parts[:-1]])
                )
                assert rows[name.split(".")[1]] <= rows[parts[0]], f"{path} imports {name}"


def test_every_public_name_is_documented():
    page = (DOCS / "api.md").read_text()
    names = [*pecem.__all__, *(field.name for field in fields(Stats))]
    assert [name for name in names if f"`{name}" not in page] == []


def test_the_files_that_the_architecture_names_exist():
    named = re.findall(r"`(\w+/[\w/]+\.py)`", (DOCS / "architecture.md").read_text())
    assert named
    assert [n for n in named if not ((PACKAGE / n).exists() or (DOCS.parent / n).exists())] == []
