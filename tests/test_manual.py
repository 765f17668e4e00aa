import re
import runpy
import shlex
from pathlib import Path

import pytest
import typer

import dtomo
from dtomo.cli.main import app
from dtomo.solvers.registry import METHODS
from tests.support import run_command

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md"))]
GUIDES = [ROOT / "docs/tutorial.md", *sorted(ROOT.glob("docs/how-to/*.md"))]  # whose `sh` blocks are run too
OTHER_FLAGS = {"--help", "--mem", "--damping", "--row-blur"}  # Typer's, Slurm's, and those of the recipes


def blocks_of(page):
    return BLOCK.findall(page.read_text(encoding="utf-8"))


def commands_in(block):
    """The arguments of each line that calls dtomo."""
    return [shlex.split(line, comments=True)[1:] for line in block.splitlines() if line.startswith("dtomo ")]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "python" in dict(blocks_of(page))], ids=lambda page: page.stem
)
@pytest.mark.slow
def test_the_examples_run(page, tmp_path, monkeypatch):
    """In their order, in an empty folder. A `text` block must be in what the last command printed, but for decimals."""
    monkeypatch.chdir(tmp_path)
    names = {"__name__": __name__}
    printed = ""
    for language, block in blocks_of(page):
        if language == "python":
            exec(compile(block, str(page), "exec"), names)
        elif language == "sh" and page in GUIDES:
            (arguments,) = commands_in(block)
            done = run_command(*arguments)
            assert done.returncode == 0, done.stderr
            printed = done.stderr + done.stdout
        elif language == "text" and page in GUIDES:
            for line in block.splitlines():
                assert re.search(".*".join(map(re.escape, re.split(r"…|\d+\.\d+", line))), printed), printed
    # A page that has its reader open a picture has made it.
    if page in GUIDES:
        assert all(map(Path.exists, map(Path, re.findall(r"`([\w-]+\.png)`", page.read_text(encoding="utf-8")))))


def test_the_pages_name_only_commands_and_flags_that_exist():
    commands = typer.main.get_command(app).commands
    flags = {
        name: {flag for option in command.params for flag in (*option.opts, *option.secondary_opts)}
        for name, command in commands.items()
    }
    for page in PAGES:
        for name, *arguments in (command for _, block in blocks_of(page) for command in commands_in(block)):
            assert {word for word in arguments if word.startswith("--")} <= flags[name], page
        in_the_text = set(re.findall(r"`(--[a-z-]+)", page.read_text(encoding="utf-8")))
        assert in_the_text <= OTHER_FLAGS.union(*flags.values()), page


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
