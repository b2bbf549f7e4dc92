"""The HTML report: what it shows for each kind of result, what it reads, and where it writes."""

import base64
import re
from html.parser import HTMLParser
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

import kpdask
from kpdask.basics import FILLED
from kpdask.cli.result_commands import report
from kpdask.diagnostics.report import grading, thumbnails
from kpdask.job.reporting import write_report

pytestmark = pytest.mark.filterwarnings("ignore::kpdask.KpdaskWarning", "error::RuntimeWarning")

MARKUP = r"<img src=x> $\frac$ 水"


class Page(HTMLParser):
    """The tags and text of a page, and the text within its figures."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self.tags: set[str] = set()
        self.text = ""
        self.figures: list[list[str]] = []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag: str, attrs: list[tuple[str, Any]]) -> None:
        self.tags.add(tag)
        if source := dict(attrs).get("src"):
            kind, _, content = source.partition(",")
            assert kind == "data:image/svg+xml;base64"
            drawing = ElementTree.fromstring(base64.b64decode(content))
            self.figures.append([each.text or "" for each in drawing.iterfind(".//{*}text")])

    def handle_data(self, data: str) -> None:
        self.text += data


def waves(*shape: int) -> np.ndarray:
    random = np.random.default_rng(0)
    values = 3 + np.sin(np.indices(shape).sum(axis=0) / 5) + 0.05 * random.standard_normal(shape)
    return np.where(random.random(shape) < 0.6, values, np.nan)


def page_of(source: Any, folder: Path, **options: Any) -> Page:
    kpdask.complete(source, folder / "result.zarr", **{"method": "paper", "rank": 2, "folds": 2, **options})
    write_report(folder / "result.zarr", folder / "page.html")
    return Page(folder / "page.html")


@pytest.fixture(scope="module")
def constant_model(tmp_path_factory: pytest.TempPathFactory) -> Path:
    path = tmp_path_factory.mktemp("report") / "constant.zarr"
    kpdask.complete(waves(20, 20) * 0 + 7, path, model_only=True)
    return path


def test_a_matrix_has_every_section_and_its_names_stay_text(tmp_path: Path) -> None:
    name, labels = "<script>$x^$", [f"$\\bad{n}$\x01" for n in range(24)]
    attrs = {"units": MARKUP, "long_name": MARKUP, MARKUP: "</table><script>"}
    array = xr.DataArray(waves(400, 24), {"$_^$<b>": labels}, ("row", "$_^$<b>"), name, attrs)
    page = page_of(array, tmp_path, rank=3, block=(4, 24), std=True, denoise=True)

    assert not page.tags & {"script", "b", "link", "a", "iframe"}
    for expected in (name, MARKUP, "</table><script>", "follows the data closely", "--denoise", "A detail"):
        assert expected in page.text
    overview, _, factors, selection, fitting = page.figures
    assert {"Observed cells, denoised", "Result", "Flags", "Standard deviation", MARKUP} <= set(overview)
    assert "$\\bad4$ " in overview
    assert {"A, component 1", "B, component 2"} <= set(factors)
    assert "4x24" in selection
    assert {"Validation: lower is better", "Convergence of the final fit"} <= set(fitting)
    assert not any("mathdefault" in text for text in fitting)


@pytest.mark.parametrize(
    ("shape", "block", "expected"),
    [
        ((3000,), (30,), "1,500 of the 3,000 positions"),
        ((2, 5000), (2, 50), "556 of the 5,000 positions"),
        ((32, 32, 3), (4, 4, 3), "Overview."),
        ((3, 2, 16, 16), (1, 2, 4, 4), r"A typical slice: dim_0 = \d, dim_1 = \d"),
    ],
)
def test_any_shape(tmp_path: Path, shape: tuple[int, ...], block: tuple[int, ...], expected: str) -> None:
    page = page_of(waves(*shape), tmp_path, block=block, std=len(shape) % 2 == 1)
    assert re.search(expected, page.text)
    assert {"Input", "Result"} <= set(page.figures[0])
    assert ("with --std" in page.text) == (len(shape) % 2 == 0)


@pytest.mark.parametrize("as_variables", [False, True])
def test_a_table_is_shown_as_time_series_with_each_columns_errors(tmp_path: Path, as_variables: bool) -> None:
    names, times = ["<b>$x^$", "pressure"], np.arange("2024-01-01", "2025-02-04", dtype="M8[D]").astype("M8[s]")
    table = xr.DataArray(waves(400, 2) * [1, 1e5], {"time": times, "sensor": names})
    source, options = (table.to_dataset("sensor"), {"var": names}) if as_variables else (table, {})
    page = page_of(source, tmp_path, method="auto", rank=None, block=(8, 2), std=True, **options)
    assert {*names, "90% interval", "filled", "observed"} <= set(page.figures[0])
    assert "b" not in page.tags
    pressure = kpdask.load_model(tmp_path / "result.zarr").summary["columns"][1]
    assert "".join(f"{pressure[key]:.3g}" for key in ("rmse", "mean_rmse", "linear_rmse")) in page.text


def test_a_model_alone_with_no_terms(constant_model: Path, tmp_path: Path) -> None:
    assert CliRunner().invoke(report, [str(constant_model), str(tmp_path / "page.html")]).exit_code == 0
    page = Page(tmp_path / "page.html")
    for expected in ("Only the model was saved", "no terms", "Every observed cell has the same value"):
        assert expected in page.text
    assert not page.figures


def test_it_replaces_a_page_only_when_told_to(constant_model: Path, tmp_path: Path) -> None:
    page = tmp_path / "page.html"
    page.write_text("mine")
    with pytest.raises(kpdask.OutputError, match="--overwrite"):
        write_report(constant_model, page)
    assert page.read_text() == "mine"
    write_report(constant_model, page, overwrite=True)
    assert page.read_text().startswith("<!doctype html>")
    assert list(tmp_path.iterdir()) == [page]


def test_places_where_it_will_not_write(constant_model: Path, tmp_path: Path) -> None:
    (tmp_path / "link").symlink_to(constant_model)
    refusals = {
        constant_model / "zarr.json": "inside the result",
        tmp_path / "link" / "page.html": "inside the result",
        tmp_path: "is a folder",
        tmp_path / "absent" / "page.html": "does not exist",
        "memory://page.html": "local file",
    }
    for page, reason in refusals.items():
        with pytest.raises(kpdask.OutputError, match=reason):
            write_report(constant_model, page, overwrite=True)


def test_an_overview_of_a_huge_array_reads_few_chunks() -> None:
    side, chunk = 400_000, 2000
    array = xr.DataArray(da.zeros((side, side), chunks=chunk))
    picks = thumbnails.overview_picks(array, array.dims)
    assert np.prod([len(np.unique(at // chunk)) for at in picks.values()]) <= 300
    for at in picks.values():
        assert 300 < len(at) < 700 and at[0] == 0 and side - chunk <= at[-1] < side


def test_slices_are_maps_with_gaps_to_see() -> None:
    flags = np.zeros((10, 12, 9), np.uint8)
    flags[:3, :, 4], flags[:, :, 7] = FILLED, FILLED
    array = xr.DataArray(flags, dims=("lat", "lon", "time"))
    slices = thumbnails.telling_slices(array, thumbnails.picture_dims(array.sizes))
    assert list(slices.values()) == [{"time": 4}, {"time": 7}]


@pytest.mark.parametrize(("error", "kind"), [(0.2, "good"), (0.6, "fair"), (0.9, "poor"), (5.0, "poor")])
def test_the_verdict_follows_the_held_out_error(error: float, kind: str) -> None:
    assert grading.grade({"heldout_rmse": error, "heldout_mean_rmse": 1.0})[0] == kind
