"""Write two small synthetic files with gaps, to try `kpdask fill` on: station.csv and sea.nc."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter


def smooth_noise(rng: np.random.Generator, shape: tuple[int, ...], width: float | tuple[float, ...]) -> np.ndarray:
    noise = gaussian_filter(rng.normal(size=shape), width)
    return noise / noise.std()


def station(rng: np.random.Generator) -> pd.DataFrame:
    """A month of hourly weather, with dropped readings and a thermometer that is out for half a day."""
    hours = pd.date_range("2024-05-01", periods=720, freq="h", name="time")
    day, front = np.sin((hours.hour.to_numpy() - 9) * np.pi / 12), smooth_noise(rng, hours.shape, 20)
    columns = {"temp": 14 + 5 * day + 2 * front, "humidity": 65 - 14 * day - 4 * front, "pressure": 1012 + 6 * front}
    table = pd.DataFrame(columns, hours) + rng.normal(0, 0.2, (len(hours), 3))
    table.iloc[300:312, 0] = np.nan
    return table.mask(rng.random(table.shape) < 0.1).round(1).assign(site="North mast")


def sea(rng: np.random.Generator) -> xr.Dataset:
    """Two weeks of sea temperature, with a coast and drifting clouds."""
    grid = {"time": pd.date_range("2024-05-01", periods=14), "lat": 35 + np.arange(48) / 20, "lon": np.arange(64) / 20}
    is_sea = smooth_noise(rng, (48, 64), 12) < 1.2
    is_seen = is_sea & (smooth_noise(rng, (14, 48, 64), (0.3, 3, 3)) < 0.5)
    values = 18 + smooth_noise(rng, is_seen.shape, (4, 7, 7)) + rng.normal(0, 0.05, is_seen.shape)
    sst = tuple(grid), np.where(is_seen, values, np.nan).astype("f4"), {"units": "degC"}
    return xr.Dataset({"sst": sst, "mask": (("lat", "lon"), is_sea.astype("i1"))}, grid)


def main() -> None:
    writers = {
        "station.csv": station(np.random.default_rng(0)).to_csv,
        "sea.nc": sea(np.random.default_rng(1)).to_netcdf,
    }
    for name, write in writers.items():
        if Path(name).exists():
            print(f"{name} is there already, and is left as it is.")
        else:
            write(name)
            print(f"Wrote {name}.")


if __name__ == "__main__":
    main()
