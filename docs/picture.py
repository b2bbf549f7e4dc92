"""Draw the README's picture from public data: python docs/picture.py FOLDER

FOLDER holds alboranSST_small.nc (DINEOF's example; GHER, University of Liege, and CMEMS) and tharandt_1998.csv
(the flux tower DE-Tha, from the R package REddyProc).
"""

import sys
from pathlib import Path

import matplotlib.dates as dates
import matplotlib.pyplot as plt
import pandas as pd
import xarray as xr

import kpdask

WEEK = pd.Timedelta(days=7)


def draw_sea(axes: list[plt.Axes], path: Path) -> None:
    given = xr.load_dataset(path)
    filled, is_sea = kpdask.fill(given, var="SST", mask="mask"), given["mask"] == 1
    # The day that is nearest to half cloudy.
    day = int(abs(given["SST"].where(is_sea).count(is_sea.dims) / is_sea.sum() - 0.5).argmin("time"))
    low, high = filled["SST"][day].where(is_sea).quantile([0.01, 0.99]).values
    for axis, dataset, title in zip(
        axes, (given, filled), ("Alboran Sea temperature, under clouds", "kpdask fill"), strict=True
    ):
        axis.imshow(is_sea, origin="lower", cmap="gray", vmin=-3, vmax=1, aspect="auto")
        axis.imshow(dataset["SST"][day].where(is_sea), origin="lower", vmin=low, vmax=high, aspect="auto")
        axis.set(title=title, xticks=[], yticks=[])


def draw_tower(axis: plt.Axes, path: Path) -> None:
    given = pd.read_csv(path, index_col=0, parse_dates=True).loc["1998-05":"1998-08"]
    flux, filled = given["NEE"], kpdask.fill(given)["NEE"]
    # The week that is nearest to half missing.
    end = (flux.isna().rolling(WEEK).mean()[flux.index[0] + WEEK :] - 0.5).abs().idxmin()
    axis.plot(filled[end - WEEK : end], color="tab:orange", linewidth=1, label="filled")
    axis.plot(flux[end - WEEK : end], ".-", color="0.2", linewidth=1, markersize=2, label="observed")
    axis.set(title="Tharandt forest, CO₂ flux in µmol/m²/s")
    axis.xaxis.set_major_locator(dates.DayLocator(interval=2))
    axis.xaxis.set_major_formatter(dates.DateFormatter("%d %b"))
    axis.legend(frameon=False, ncols=2, loc="upper center", fontsize=9)
    axis.margins(y=0.15)


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    figure, axes = plt.subplots(1, 3, figsize=(12, 2.7), width_ratios=(1, 1, 1.3), layout="constrained")
    draw_sea(list(axes[:2]), folder / "alboranSST_small.nc")
    draw_tower(axes[2], folder / "tharandt_1998.csv")
    figure.savefig(Path(__file__).with_suffix(".png"), dpi=90)
