"""Normal noise of unit variance, correlated as the errors are: a sum of components, each smooth over its own scales.

An error beside observed cells dies out within a few steps, and one deep in a hole is shared by the whole hole. So a
cell's variance is cut into layers, from what every gap has to what only the deepest have, each with its own components.
"""

from dataclasses import dataclass

import numpy as np

from kpdask.geometry.panels import Picks
from kpdask.kernels.noise import Lattice, key_of, lattice_correlation, white_noise

WHOLE_AXIS = 0
"""The scale of a component that is constant along an axis. One of scale 1 is independent from index to index."""
ROUGH, SMOOTH = range(2)
"""Components that are independent from step to step, and the others. Columns are mixed otherwise in each."""

_PHASE, _VALUES = range(2)


@dataclass(frozen=True)
class ErrorField:
    scales: np.ndarray
    """By component and axis."""
    layers: np.ndarray
    """That of each component."""
    shares: np.ndarray
    """By component and column, or for all columns: its share of its layer's variance."""
    tops: np.ndarray
    """By column and layer: the variance at which the layer ends. That of the last is infinite."""
    mixing: np.ndarray
    """For ROUGH and SMOOTH, the root of the columns' correlation matrix. Empty where columns are not mixed."""

    def amplitudes(self, variance: np.ndarray, columns: np.ndarray | int) -> np.ndarray:
        are_alike = (self.tops == self.tops[0]).all()
        return layer_amplitudes(variance, self.tops[0 if are_alike else columns])

    def layer_at(self, layer: int, picks: Picks, column_axis: int | None, key: int) -> np.ndarray:
        """One layer's noise, for the Cartesian product of `picks`."""
        return _LayerNoise(self, column_axis, key).summed(np.flatnonzero(self.layers == layer), picks, 0)


def layer_amplitudes(variance: np.ndarray, tops: np.ndarray) -> np.ndarray:
    """By layer and cell. Their squares add up to one. `tops` has a row for each cell, or is one for all."""
    variance = np.maximum(variance, np.finfo(float).tiny)
    amplitudes = np.empty((tops.shape[-1], len(variance)), np.float32)
    below = np.zeros(())
    for layer, top in enumerate(tops.T):
        reached = np.minimum(top, variance) / variance
        amplitudes[layer] = reached - below
        below = reached
    return np.sqrt(amplitudes, out=amplitudes)


def correlation_at(lags: np.ndarray, scale: int) -> np.ndarray:
    if scale == WHOLE_AXIS:
        return np.ones(np.shape(lags))
    if scale == 1:
        return np.where(lags == 0, 1.0, 0.0)
    return lattice_correlation(lags, scale)


def texture_of(scales: np.ndarray) -> np.ndarray:
    """ROUGH or SMOOTH, for each component."""
    return np.where((scales == 1).all(axis=-1), ROUGH, SMOOTH)


@dataclass(frozen=True)
class _LayerNoise:
    field: ErrorField
    column_axis: int | None
    key: int

    def summed(self, components: np.ndarray, picks: Picks, axis: int) -> np.ndarray:
        """The components agree in their scales before `axis`, where `picks` holds the nodes of those.

        Those that agree on an axis are added up at its nodes, which are few, and smoothed together.
        """
        if axis == len(picks):
            (component,) = components
            return self._at_nodes(component, picks)
        scales = self.field.scales[components, axis]
        if (scales == 1).any():
            total = self.summed(components[scales == 1], picks, axis + 1)
        else:
            total = np.zeros(tuple(map(len, picks)), np.float32)
        for scale in np.unique(scales[scales != 1]).tolist():
            own = components[scales == scale]
            if scale == WHOLE_AXIS:
                total += self.summed(own, _with_pick(picks, axis, np.zeros(1, np.int64)), axis + 1)
            else:
                lattice = Lattice.around(picks[axis], scale, key_of(self.key, _PHASE, axis, scale) / 2**64)
                lattice.add_smoothed(self.summed(own, _with_pick(picks, axis, lattice.nodes), axis + 1), axis, total)
        return total

    def _at_nodes(self, component: int, nodes: Picks) -> np.ndarray:
        field = self.field
        scales = field.scales[component]
        key = key_of(self.key, _VALUES, int(field.layers[component]), *scales.tolist())
        sizes = np.sqrt(field.shares[component]).astype(np.float32)
        if not field.mixing.size:
            noise = white_noise(nodes, key)
            noise *= sizes[0]
            return noise
        axis = self.column_axis
        assert axis is not None
        root = (field.mixing[texture_of(scales)] * sizes[:, None])[nodes[axis]].astype(np.float32)
        independent = white_noise(_with_pick(nodes, axis, np.arange(root.shape[1])), key)
        return np.ascontiguousarray(np.moveaxis(np.tensordot(independent, root, (axis, 1)), -1, axis))


def _with_pick(picks: Picks, axis: int, pick: np.ndarray) -> Picks:
    return (*picks[:axis], pick, *picks[axis + 1 :])
