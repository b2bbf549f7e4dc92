import pydoc

import click
import pytest
from click.testing import CliRunner

import kpdask
from kpdask.cli import main
from kpdask.cli.flags import flags
from kpdask.options import Options, option, takes


class Paint(Options):
    top_coat: str = option("Output", "The finish.", default="matt", text=("matt", "gloss"))


def test_one_declaration_gives_the_keyword_the_check_and_the_flag():
    paint = takes(Paint)(lambda source, **keywords: Paint(**keywords).top_coat)
    assert (paint("wall"), paint("wall", top_coat="gloss")) == ("matt", "gloss")
    with pytest.raises(kpdask.OptionError, match="--top-coat must be 'matt' or 'gloss'"):
        paint("wall", top_coat="silk")
    with pytest.raises(kpdask.OptionError, match=r"Unknown option colour.*top_coat"):
        paint("wall", colour="red")
    command = click.command("paint")(flags(Paint)(lambda top_coat: print(top_coat)))
    assert CliRunner().invoke(command, ["--top-coat", "gloss"]).stdout == "gloss\n"


def test_help_shows_each_keyword_with_its_type_and_meaning():
    text = pydoc.render_doc(kpdask.complete, renderer=pydoc.plaintext)
    for expected in (
        "rank: int | None = None",
        "std: bool = False",
        "skip_rows : int | None, default None",
        "Lines to skip",
    ):
        assert expected in text
    assert "**" not in text


def test_flags_are_listed_in_groups():
    text = CliRunner().invoke(main, ["complete", "--help"]).stdout
    landmarks = ["Output:", "--std", "Method:", "--rank R", "Input:", "--var", "Running:", "--workers"]
    assert sorted(landmarks, key=text.index) == landmarks
