"""The code in the README and the docs runs, and their links and constants are right."""

import re
from fractions import Fraction
from importlib import import_module
from pathlib import Path

import pytest
from helpers import promotes

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code_of(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@promotes
@pytest.mark.parametrize("page", [page for page in PAGES if code_of(page)], ids=lambda p: p.name)
def test_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for block in code_of(page):
        exec(compile(block, page.name, "exec"), namespace)
    assert "pecem" in namespace
    if page.name == "README.md":
        assert namespace["solution"].estimate_error() < 0.01


def anchors_of(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def test_links_lead_to_files_and_headings():
    for page in PAGES:
        for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / file if file else page
            assert target.exists(), f"{page.name}: {file}"
            assert not anchor or anchor in anchors_of(target), f"{page.name}: {file}#{anchor}"


def test_the_method_lists_the_constants_that_the_source_has():
    table = (ROOT / "docs" / "method.md").read_text()
    rows = re.findall(r"^\| `([\w.]+)\.(\w+)` \| ([\d./e-]+) \|", table, re.MULTILINE)
    assert rows
    listed = {(module, name): float(Fraction(value)) for module, name, value in rows}
    actual = {
        (module, name): getattr(import_module(f"pecem_fenicsx.{module}"), name, None)
        for module, name in listed
    }
    assert actual == pytest.approx(listed), "Bring the table in docs/method.md up to date."
