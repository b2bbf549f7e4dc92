"""Every public function and method has a NumPy-style docstring, whose examples run."""

import doctest
import inspect
import re

import pytest

import kpdask

EXPORTED = {name: getattr(kpdask, name) for name in kpdask.__all__}
METHODS = {f"Model.{name}": each for name, each in vars(kpdask.Model).items() if not name.startswith("_")}
FUNCTIONS = {name: each for name, each in (EXPORTED | METHODS).items() if inspect.isfunction(each)}


def sections_of(function):
    _, *parts = re.split(r"^(\w+)\n-+\n", inspect.getdoc(function), flags=re.MULTILINE)
    return dict(zip(parts[::2], parts[1::2], strict=True))


def test_every_kind_of_public_function_is_found():
    assert {"fill", "simulate", "Model.complete", "Model.factors"} <= FUNCTIONS.keys()


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_sections_are_there_and_describe_every_parameter(name):
    sections = sections_of(FUNCTIONS[name])
    parameters = [each for each in inspect.signature(FUNCTIONS[name]).parameters if each != "self"]
    described = re.findall(r"^(\w+) : .+\n    \S", sections.pop("Parameters", ""), flags=re.MULTILINE)
    assert described == parameters
    assert list(sections) == ["Returns", "Examples"]
    assert sections["Returns"].strip()


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    test = doctest.DocTestParser().get_doctest(sections_of(FUNCTIONS[name])["Examples"], {}, name, None, None)
    assert any(example.want for example in test.examples)
    assert doctest.DocTestRunner(verbose=False).run(test).failed == 0
