import doctest
import inspect
import re

import pytest

import dtomo

# Examples that need more than the test extra.
NEEDS = {"to_arviz": "arviz", "viewer": "ipywidgets"}


def public(module):
    found = {f"{module.__name__}.{name}": getattr(module, name) for name in module.__all__}
    return {name: thing for name, thing in found.items() if callable(thing)}


PUBLIC = public(dtomo) | public(dtomo.problems) | public(dtomo.analysis) | public(dtomo.plot)
FUNCTIONS = [name for name, thing in PUBLIC.items() if inspect.isfunction(thing)]
EXAMPLES = [
    example
    for name, thing in PUBLIC.items()
    for example in doctest.DocTestFinder().find(thing, name, globs={})
    if example.examples
]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_documents_each_parameter_and_what_it_returns(name):
    text = inspect.getdoc(PUBLIC[name])
    headings = re.findall(r"^(\w[\w, ]*?)(?: :.*)?$", text, re.MULTILINE)
    documented = {word for heading in headings for word in heading.split(", ")}
    assert set(inspect.signature(PUBLIC[name]).parameters) - documented == set()
    assert "Returns" in documented


def test_all_that_is_public_has_an_example():
    assert PUBLIC.keys() - {example.name for example in EXAMPLES} == set()


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name)
@pytest.mark.slow
def test_an_example_prints_what_it_shows(example, tmp_path, monkeypatch):
    if library := NEEDS.get(example.name.rpartition(".")[2]):
        pytest.importorskip(library)
    monkeypatch.chdir(tmp_path)
    report = []
    outcome = doctest.DocTestRunner().run(example, out=report.append)
    assert outcome.failed == 0, "".join(report)
