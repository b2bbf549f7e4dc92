"""Complete a noisy photograph from a fifth of its pixels, from zarr to zarr."""

import argparse
from pathlib import Path

import numpy as np
import xarray as xr
from again import complete_or_exit
from matplotlib.figure import Figure
from skimage.data import camera

NOISE, OBSERVED_SHARE = 0.1, 0.2


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, metavar="OUTDIR", help="where the stores and the picture go")
    parser.add_argument("--step", type=int, default=1, choices=(1, 2, 4, 8), help="shrink the photograph")
    arguments = parser.parse_args()
    source, output, picture = (
        arguments.folder / name for name in ("camera.zarr", "filled.zarr", "before-and-after.png")
    )

    truth = camera()[:: arguments.step, :: arguments.step] / 255
    random = np.random.default_rng(0)
    noisy = truth + NOISE * random.standard_normal(truth.shape)
    observed = np.where(random.random(truth.shape) < OBSERVED_SHARE, noisy, np.nan).astype(np.float32)
    dataset = xr.Dataset({"camera": (("y", "x"), observed)})
    # Written again, it would count as a changed input.
    if not source.exists() or not xr.open_zarr(source, consolidated=False).equals(dataset):
        dataset.to_zarr(source, mode="w", consolidated=False)

    print(f"Completing {source}. The first run also compiles the kernels.", flush=True)
    filled = complete_or_exit(source, output, denoise=True)["camera"].values
    print(f"Error: {np.mean((filled - truth) ** 2) / truth.var():.4f} (squared error over the variance)")

    panels = {f"Input: noisy, {OBSERVED_SHARE:.0%} observed": observed, "Result": filled, "Original": truth}
    figure = Figure(figsize=(12, 4.3), layout="constrained")
    for axes, (title, pixels) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        axes.imshow(pixels, cmap="gray", vmin=0, vmax=1)
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(picture, dpi=130)
    print(f"Wrote {output} and {picture}")


if __name__ == "__main__":
    main()
