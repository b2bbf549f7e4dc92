"""Every name, keyword and flag of a release keeps working. Add a fixture for each release, and never edit one."""

import inspect
import json
from operator import attrgetter
from pathlib import Path

import pytest

import kpdask
from kpdask.cli import main


@pytest.fixture(params=sorted((Path(__file__).parent / "fixtures").glob("*-surface.json")), ids=attrgetter("stem"))
def released(request):
    return json.loads(request.param.read_text())


def test_names_and_errors(released):
    assert set(released["names"]) <= set(kpdask.__all__)
    assert all(hasattr(kpdask, name) for name in released["names"])
    assert all(isinstance(getattr(kpdask.Model, name), property) for name in released["properties"])
    for name, bases in released["bases"].items():
        assert set(bases) <= {base.__name__ for base in getattr(kpdask, name).__mro__}


def test_arguments_keep_their_places_and_defaults(released):
    for name, then in released["functions"].items():
        now = {key: p for key, p in inspect.signature(attrgetter(name)(kpdask)).parameters.items() if key != "self"}
        positional = [key for key, parameter in now.items() if parameter.kind == parameter.POSITIONAL_OR_KEYWORD]
        assert positional[: len(then["positional"])] == then["positional"], name
        assert {key: repr(now[key].default) for key in then["defaults"]} == then["defaults"], name
        assert {key for key, p in now.items() if p.default is p.empty} <= set(then["positional"]), name


def test_commands_keep_their_arguments_and_flags(released):
    for name, then in released["commands"].items():
        parameters = main.commands[name].params
        assert [p.name for p in parameters if p.param_type_name == "argument"] == then["arguments"]
        now = {flag: p for p in parameters for flag in p.opts + p.secondary_opts}
        assert {flag: 0 if now[flag].is_flag else now[flag].nargs for flag in then["flags"]} == then["flags"]
        assert all(now[flag].multiple for flag in then["repeatable"])
        assert all(set(choices) <= set(now[flag].type.choices) for flag, choices in then["choices"].items())
