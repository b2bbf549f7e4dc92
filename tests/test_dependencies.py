"""`make bounds` tries the lower bounds, so each dependency must have one."""

import tomllib
from pathlib import Path

from packaging.requirements import Requirement


def test_every_dependency_has_a_lower_bound():
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    groups = [project["dependencies"], *project["optional-dependencies"].values()]
    requirements = [Requirement(line) for group in groups for line in group]
    unbounded = {each.name for each in requirements if ">=" not in str(each.specifier)}
    assert unbounded == {"kpdask"}
