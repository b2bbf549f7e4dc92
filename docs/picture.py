"""Draw the README's picture: python docs/picture.py"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.ndimage import gaussian_filter

import kpdask


def field(rng: np.random.Generator, width: float) -> np.ndarray:
    smooth = gaussian_filter(rng.normal(size=(200, 280)), width)
    return smooth / smooth.std()


if __name__ == "__main__":
    rng = np.random.default_rng(3)
    truth = np.tanh(3 * field(rng, 18)) + 0.4 * field(rng, 6)
    hidden = (rng.random(truth.shape) < 0.7) | (field(rng, 5) > 1.1)
    observed = np.where(hidden, np.nan, truth + 0.05 * rng.normal(size=truth.shape))
    panels = {
        f"A synthetic field, {1 - hidden.mean():.0%} observed": observed,
        "kpdask complete": kpdask.complete(observed)["data"],
        "The truth": truth,
    }
    figure, axes = plt.subplots(1, 3, figsize=(10, 2.65), layout="constrained")
    for axis, (title, values) in zip(axes, panels.items(), strict=True):
        axis.imshow(values, vmin=-2, vmax=2, interpolation="nearest")
        axis.set(title=title, xticks=[], yticks=[])
    figure.savefig(Path(__file__).with_suffix(".png"), dpi=100)
