import re
import runpy
from pathlib import Path

import pytest

import dtomo
from dtomo.solvers.registry import METHODS

ROOT = Path(__file__).parents[1]
EXAMPLE = re.compile(r"```python\n(.*?)```", re.DOTALL)
PAGES = [page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if EXAMPLE.search(page.read_text())]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
@pytest.mark.slow
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(EXAMPLE.findall(page.read_text()))
    assert "dtomo" in code
    exec(compile(code, str(page), "exec"), {"__name__": __name__})


def test_the_reference_names_all_that_is_public():
    words = set(re.findall(r"\w+", (ROOT / "docs/reference.md").read_text()))
    names = [name for module in (dtomo, dtomo.problems, dtomo.analysis, dtomo.plot) for name in module.__all__]
    assert set(names) - words == {"__version__"}


def test_the_tables_of_options_are_those_of_the_declarations():
    script = runpy.run_path(ROOT / "docs/option_tables.py")
    assert script["REFERENCE"].read_text() == script["current_reference"](), "Run python docs/option_tables.py"


def test_the_table_of_methods_lists_the_options_that_each_takes():
    table = (ROOT / "docs/methods.md").read_text().partition("## Which method")[2].partition("\n## ")[0]
    rows = [
        [set(re.findall(r"`(.*?)`", cell)) for cell in line.split("|")]
        for line in table.splitlines()
        if line.startswith("| `")
    ]
    listed = {name: row[4] for row in rows[1:] for name in row[1]}
    assert listed == {name: method.takes - {"x0"} for name, method in METHODS.items()}
