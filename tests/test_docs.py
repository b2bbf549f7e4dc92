"""The manual's examples run, and it names everything that is public."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import kpdask
from kpdask.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.slow
def test_the_tutorial_runs_word_for_word(tmp_path):
    page = ROOT / "docs" / "tutorial.md"
    environment = {**os.environ, "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    for interpreter, language in ((["bash", "-e"], "sh"), ([sys.executable], "python")):
        script = "\n".join(blocks(page, language))
        done = subprocess.run(
            [*interpreter, "-c", script], cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
    assert {"report.html", "model.zarr"} <= {path.name for path in tmp_path.iterdir()}


def test_the_page_on_draws_runs_and_its_error_bars_hold(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(blocks(ROOT / "docs" / "draws.md", "python")), names)
    truth = names["truth"]
    region = truth.sel(lat=slice(45, 55))
    true_means = region.weighted(np.cos(np.radians(region["lat"]))).mean(("lat", "lon"))
    true_sums = truth.resample(time="MS").sum()
    true_slope = np.polyfit(np.arange(len(true_means)), true_means, 1)[0]
    assert 0.75 < (abs(names["mean"] - true_means) <= 1.645 * names["error"] + 1e-9).mean() < 1
    assert 0.75 < ((names["low"] <= true_sums) & (true_sums <= names["high"])).mean() < 0.98
    assert abs(names["slopes"].mean() - true_slope) < 3 * names["slopes"].std()
    assert float(names["hot_days"].sum()) == pytest.approx(int((truth > 17).sum()), rel=0.03)


def test_every_example_command_has_real_flags():
    lines = (line for page in PAGES for block in blocks(page, "(?:sh)?") for line in block.splitlines())
    examples = [line.split("#")[0].split() for line in lines if line.startswith("kpdask ")]
    assert len(examples) > 10
    for _, command, *words in examples:
        known = {flag for option in main.commands[command].params for flag in option.opts + option.secondary_opts}
        assert {word for word in words if word.startswith("--")} <= known


def test_every_public_name_and_flag_is_documented():
    manual = "".join(page.read_text() for page in PAGES)
    flags = {flag for command in main.commands.values() for option in command.params for flag in option.opts}
    names = {name for name in [*kpdask.__all__, *dir(kpdask.Model)] if not name.startswith("_")}
    assert not [word for word in names | {flag for flag in flags if flag.startswith("--")} if word not in manual]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_lead_somewhere():
    for page in PAGES:
        for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)", page.read_text()):
            target = page.parent / name if name else page
            assert target.exists() and (not anchor or anchor in anchors(target)), f"{page.name}: {name}#{anchor}"
