"""Points for predictions, from files and from Python."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from kpdask.errors import InputError, KpdaskWarning
from kpdask.io.opening import open_source
from kpdask.io.options import ReadOptions
from kpdask.io.tables.points import locate, read_points, write_predictions

pytestmark = pytest.mark.filterwarnings("error::kpdask.errors.KpdaskWarning")


def labels_of(**coords):
    array = xr.DataArray(np.zeros([len(each) for each in coords.values()]), coords, tuple(coords))
    return open_source(array, ReadOptions()).labels


CUBE = labels_of(site=["NA", "Zürich"], day=pd.date_range("2024-01-01", periods=3), lat=np.float32([36.2, 36.1]))


def read(text, labels, encoding="utf-8", **options):
    Path("points.csv").write_text(text, encoding)
    return read_points("points.csv", labels, ReadOptions(**options))


@pytest.mark.parametrize(
    "text",
    [
        "site,day,lat\nZürich,2024-01-03,36.1\nNA,2024-01-01T00:00,36.2\n",
        "Zürich,2024-01-03,36.1\nNA,2024-01-01,36.2\n",
        "My points\nLat;note;Site;Day\n36,1;x;Zürich;2024-01-03\n\n36,2;;NA;2024-01-01\n",
    ],
)
def test_labels_in_a_file(text):
    frame, indices = read(text, CUBE, "utf-16")
    assert indices.tolist() == [[1, 0], [2, 0], [1, 0]]
    assert list(frame.site) == ["Zürich", "NA"]


@pytest.mark.parametrize("base", [0, 1])
def test_points_count_as_the_list_did(base):
    Path("cells.csv").write_text(f"row,col,value\n{base},{base},5\n{base + 2},{base + 1},6\n")
    labels = open_source("cells.csv", ReadOptions()).labels
    assert read_points("cells.csv", labels, ReadOptions())[1].tolist() == [[0, 2], [0, 1]]
    with pytest.raises(InputError, match=r"points\.csv, line 2: '9'"):
        read("1,1\n9,1\n", labels)


def test_labels_that_could_be_positions():
    labels = labels_of(level=[2, 1, 0], x=[10, 20])
    with pytest.warns(KpdaskWarning, match="level is read as coordinate labels"):
        assert read("0,20\n", labels)[1].tolist() == [[2], [1]]
    assert read("0,1\n", labels, index_base="0")[1].tolist() == [[0], [1]]
    with pytest.raises(InputError, match="--index-base"):
        read("0,1\n", labels)


def test_a_mistyped_first_point_is_not_taken_for_a_header():
    with pytest.raises(InputError, match="line 1: 'Zurich'"):
        read("Zurich,2024-01-03,36.1\nNA,2024-01-01,36.2\n", CUBE)


def test_labels_from_python():
    points = {"lat": 36.1, "site": ["NA", "Zürich"], "day": [pd.Timestamp("2024-01-02"), "2024-01-03"]}
    assert locate(CUBE, points).tolist() == [[0, 1], [1, 2], [1, 1]]
    model_days = labels_of(time=xr.date_range("2000-02-29", periods=3, calendar="360_day", use_cftime=True))
    assert locate(model_days, {"time": ["2000-02-30"]}).tolist() == [[1]]
    assert locate(labels_of(id=[2**60, 2**60 + 1]), {"id": [2**60 + 1]}).tolist() == [[1]]
    for wrong, cause in [
        ({"lat": 36.15}, "36.15"),
        ({"day": "01/02/2024"}, "Write times"),
        ({"z": 1}, "dimensions"),
    ]:
        with pytest.raises(InputError, match=cause):
            locate(CUBE, points | wrong)
    with pytest.raises(InputError, match="more than one"):
        locate(labels_of(x=["a", "b", "a"]), {"x": "a"})


def test_text_stays_text():
    stream = io.StringIO()
    frame = pd.DataFrame({"=site": ["=1+1", "-1.5", "a,b"]})
    write_predictions(frame, {"v": np.float32([-0.1, np.nan, 2])}, stream)
    assert stream.getvalue() == "'=site,v\n'=1+1,-0.1\n-1.5,\n\"a,b\",2.0\n"
