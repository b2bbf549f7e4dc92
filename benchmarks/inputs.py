"""Large inputs for the benchmarks. The matrices are written without their truth, which would double the disk used."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from math import prod
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
import zarr
from scipy.fft import fftfreq, irfft2, rfft2, rfftfreq
from scipy.ndimage import gaussian_filter, zoom
from scipy.signal import lfilter

Shape = tuple[int, int]


@dataclass(frozen=True)
class Product:
    """A Kronecker product of standard normal factors, with unit noise."""

    shape: Shape
    block: Shape
    chunks: Shape = (1536, 1536)
    rate: float = 0.2
    noise: float = 1.0

    @property
    def name(self) -> str:
        return "-".join(map(str, (type(self).__name__.lower(), *self.shape, *self.block, self.rate)))

    @property
    def gigabytes(self) -> float:
        return 4 * prod(self.shape) / 1e9

    @cached_property
    def _factors(self) -> list[np.ndarray]:
        rng = np.random.default_rng(0)
        grid = tuple(-(-n // b) for n, b in zip(self.shape, self.block, strict=True))
        return [rng.standard_normal(side, np.float32) for side in (grid, self.block)]

    def truth(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        (a, b), (height, width) = self._factors, self.block
        return a[rows // height, columns // width] * b[rows % height, columns % width]

    def write(self, folder: Path) -> Path:
        path = folder / f"{self.name}.zarr"
        if not path.exists():
            chunks = da.core.normalize_chunks(self.chunks, self.shape)
            array = da.map_blocks(self._chunk, chunks=chunks, meta=np.empty((0, 0), np.float32), name=self.name)
            array.to_zarr(path.with_suffix(".part"), overwrite=True)
            path.with_suffix(".part").rename(path)
        return path

    def _chunk(self, block_info: dict) -> np.ndarray:
        (top, bottom), (left, right) = block_info[None]["array-location"]
        rng = np.random.default_rng([1, top, left])
        chunk = np.full((bottom - top, right - left), np.nan, np.float32)
        rows, columns = np.nonzero(rng.random(chunk.shape, np.float32) < self.rate)
        noise = self.noise * rng.standard_normal(len(rows), np.float32)
        chunk[rows, columns] = self.truth(rows + top, columns + left) + noise
        return chunk

    def error(self, result: Path) -> float:
        """The relative squared error on the gaps of two opposite corners."""
        filled, wrong, total = xr.open_zarr(result), 0.0, 0.0
        for corner in (slice(0, 1500), slice(-1500, None)):
            rows, columns = (np.arange(n)[corner] for n in self.shape)
            gaps = filled["data_flag"][corner, corner].values > 0
            truth = self.truth(rows[:, None], columns)[gaps]
            wrong += np.sum((filled["data"][corner, corner].values[gaps] - truth) ** 2)
            total += np.sum(truth**2)
        return float(wrong / total)

    def write_triplets(self, folder: Path) -> Path:
        import pyarrow as pa
        import pyarrow.parquet as pq

        path, rng = folder / f"{self.name}.parquet", np.random.default_rng(1)
        if not path.exists():
            schema = pa.schema({"row": pa.int32(), "column": pa.int32(), "value": pa.float32()})
            with pq.ParquetWriter(path.with_suffix(".part"), schema) as writer:
                for _ in range(round(prod(self.shape) * self.rate / 500_000)):
                    rows, columns = (rng.integers(0, n, 500_000, np.int32) for n in self.shape)
                    values = self.truth(rows, columns) + self.noise * rng.standard_normal(len(rows), np.float32)
                    writer.write_table(pa.table([rows, columns, values], schema=schema))
            path.with_suffix(".part").rename(path)
        return path


@dataclass(frozen=True)
class ProductSum(Product):
    """Products of one block, whose strengths fall slowly. Together they have a variance of one."""

    noise: float = 0.3
    rank: int = 1

    @property
    def name(self) -> str:
        return f"{super().name}-{self.rank}"

    @cached_property
    def _factors(self) -> list[np.ndarray]:
        rng = np.random.default_rng(0)
        grid = tuple(n // b for n, b in zip(self.shape, self.block, strict=True))
        strengths = np.arange(1, self.rank + 1, dtype=np.float32) ** -0.5
        a, b = (rng.standard_normal((*side, self.rank), np.float32) for side in (grid, self.block))
        return [a * strengths / np.linalg.norm(strengths), b]

    def truth(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        (a, b), (height, width) = self._factors, self.block
        return np.einsum("ck,ck->c", a[rows // height, columns // width], b[rows % height, columns % width])

    @property
    def floor(self) -> float:
        """The RMSE of least squares that knows the block and the rank."""
        parameters = self.rank * (prod(self.shape) // prod(self.block) + prod(self.block) - self.rank)
        return self.noise * (parameters / (self.rate * prod(self.shape) - parameters)) ** 0.5

    def rmse(self, source: Path, filled: Path) -> float:
        """At the gaps among a million cells. Both paths are of zarr arrays."""
        points = tuple(np.random.default_rng(2).integers(0, self.shape, (1_000_000, 2)).T)
        is_gap = np.isnan(zarr.open_array(source).vindex[points])
        misses = zarr.open_array(filled).vindex[points] - self.truth(*points)
        return float(np.sqrt(np.mean(np.square(misses[is_gap], dtype=float))))


@dataclass(frozen=True)
class Landscape(Product):
    """Like an image: smooth at several scales, with sharp edges, and with no exact block structure."""

    noise: float = 0.1

    @cached_property
    def _layers(self) -> list[np.ndarray]:
        rng = np.random.default_rng(0)
        # Periods with no common factor, so that the sum never repeats.
        layers = [
            zoom(
                gaussian_filter(rng.normal(size=(n, n)), 1.5, mode="wrap"),
                scale,
                order=1,
                mode="grid-wrap",
                grid_mode=True,
            )
            for n, scale in ((1009, 2), (307, 7), (97, 23))
        ]
        return [(layer / layer.std()).astype(np.float32) for layer in layers]

    def truth(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        fine, middle, coarse = (layer[rows % len(layer), columns % len(layer)] for layer in self._layers)
        return 0.15 * fine + 0.5 * np.sign(middle + coarse) + 0.7 * coarse


@dataclass(frozen=True)
class Sea:
    """Daily images of a lasting pattern, a season and drifting eddies, with land, and half under clouds."""

    shape: tuple[int, int, int]
    scattered: float = 0.0
    """The share of single cells that are lost, in place of the clouds."""
    spikes: float = 0.0
    """The share of the readings that are far off. The truth does not have them."""
    seed: int = 0

    def days(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each day's truth, which is NaN on land, and its clouds."""
        rng, frame = np.random.default_rng(self.seed), self.shape[1:]
        eastward = rfftfreq(frame[1])
        waves = np.hypot.outer(fftfreq(frame[0]), eastward).astype(np.float32)

        def white() -> np.ndarray:
            return rfft2(rng.standard_normal(frame, np.float32))

        def power_law(exponent: float, cells: float) -> np.ndarray:
            """A filter that turns white noise into a field of about unit variance."""
            gain = (waves**2 + cells**-2) ** (-exponent / 4)
            return gain / irfft2(gain * white(), frame).std()

        lasting, swing, ground = (irfft2(power_law(*law) * white(), frame) for law in ((4, 300), (4, 300), (3.5, 200)))
        of_eddies, of_clouds = power_law(3.3, 120), power_law(3.2, 100)
        kept = np.exp(-((1 + 120 * waves) ** 0.67) / 25)
        eddies, carried, renewed = white(), kept * np.exp(-1.4j * np.pi * eastward), np.sqrt(1 - kept**2)
        for day in range(self.shape[0]):
            eddies = (carried * eddies + renewed * white()).astype(np.complex64)
            sea = 15 + 3 * lasting + (2 + swing) * np.sin(day / 365 * 2 * np.pi) + irfft2(of_eddies * eddies, frame)
            sea += 0.05 * rng.standard_normal(frame, np.float32)
            clouds = irfft2(of_clouds * white(), frame) > rng.normal(0, 0.5)
            if self.scattered:
                clouds = np.random.default_rng([1, day]).random(frame, np.float32) < self.scattered
            yield np.where(ground > 0.7, np.nan, sea), clouds

    def _with_spikes(self, values: np.ndarray, first_day: int) -> np.ndarray:
        rng = np.random.default_rng([2, first_day])
        count = round(self.spikes * values.size)
        spiked = values.copy()
        spiked.flat[rng.integers(values.size, size=count)] += rng.choice([-1, 1], count) * rng.uniform(8, 40, count)
        return spiked

    def write(self, folder: Path) -> Path:
        """A store of `data`, `truth` and `mask`."""
        name = "-".join(map(str, ("sea", *self.shape, round(1000 * self.scattered))))
        if self.spikes:
            name += f"-spikes-{self.spikes:g}"
        path = folder / f"{name}.zarr"
        days = self.days()
        if not path.exists():
            group, dims = zarr.open_group(path.with_suffix(".part"), mode="w"), ("time", "y", "x")
            layout = {"shape": self.shape, "chunks": (8, *self.shape[1:]), "dtype": "f4", "fill_value": np.nan}
            data, truth = (group.create_array(name, dimension_names=dims, **layout) for name in ("data", "truth"))
            for start in range(0, self.shape[0], 8):
                whole, clouds = map(np.array, zip(*islice(days, 8), strict=True))
                truth[start : start + 8] = whole
                data[start : start + 8] = np.where(clouds, np.nan, self._with_spikes(whole, start))
            group.create_array("mask", data=np.isfinite(truth[0]).astype("i1"), dimension_names=dims[1:])
            path.with_suffix(".part").rename(path)
        return path


@dataclass(frozen=True)
class Sensors:
    """Readings every ten minutes, in several units: shared weather, a daily cycle, drift, and outages."""

    rows: int
    columns: int

    @cached_property
    def tables(self) -> tuple[np.ndarray, np.ndarray]:
        """The truth, and where it is lost."""
        rng, shape = np.random.default_rng(0), (self.rows, self.columns)

        def wandering(count: int, steps: float) -> np.ndarray:
            kept = np.exp(-1 / steps)
            return lfilter([np.sqrt(1 - kept**2)], [1, -kept], rng.standard_normal((self.rows, count)), axis=0)

        day = np.sin(2 * np.pi * (np.arange(self.rows)[:, None] / 144 + rng.random(self.columns) / 4))
        weather = np.hstack([wandering(3, 600), wandering(3, 30)]) @ rng.normal(0, 0.4, (6, self.columns))
        truth = weather + day * rng.random(self.columns) + 0.3 * wandering(self.columns, 200)
        truth = (truth + 0.1 * rng.standard_normal(shape) + 5) * 10 ** rng.uniform(0, 2, self.columns)
        lost = rng.random(shape) < 0.01
        for row, column in rng.integers(shape, size=(prod(shape) // 2000, 2)):
            lost[row : row + int(rng.lognormal(4.5, 1.2)), column] = True
        return truth.round(3), lost

    def write(self, folder: Path) -> Path:
        path = folder / f"sensors-{self.rows}-{self.columns}.csv"
        if not path.exists():
            times = pd.date_range("2010-01-01", periods=self.rows, freq="10min", name="time")
            names = [f"sensor{number}" for number in range(self.columns)]
            pd.DataFrame(np.where(self.tables[1], np.nan, self.tables[0]), times, names).to_csv(path)
        return path

    def error(self, result: Path) -> float:
        """The RMSE at the gaps, in the deviations of their columns."""
        (truth, lost), filled = self.tables, next(x for x in xr.open_zarr(result).values() if x.dtype.kind == "f")
        return float(np.sqrt(np.mean((((filled.values - truth) / truth.std(axis=0))[lost]) ** 2)))


STANDARD = Product((12288, 12288), (96, 128))
CLOUDY = Sea((360, 512, 1024))
