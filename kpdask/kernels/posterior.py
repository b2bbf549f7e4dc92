"""Solve normal equations under a mixture of Gaussian priors, eight rows at a time, one in each lane.

Working arrays hold one vector for each entry. Triangles are packed by rows.
"""

import math
from typing import NamedTuple

import numpy as np

from kpdask.kernels.cholesky import factorise, invert, room_for
from kpdask.kernels.jit import inner_kernel, kernel
from kpdask.kernels.records import Layout, aligned_zeros, pack
from kpdask.kernels.simd import LANES, load, splat, store, transpose

# Added to the diagonal, relative to the trace. With a flat prior it picks the minimum-norm solution.
_RIDGE = 1e-12
# A class this unlikely in all eight rows is not worth a matrix inverse.
_NEGLIGIBLE = 1e-7
# A determinant is taken so many factors at a time, so that their product stays within range.
_FACTORS_AT_ONCE = 32


class Prior(NamedTuple):
    """Each class of a mixture, in the form that the kernel reads."""

    precision: np.ndarray
    pull: np.ndarray
    """precision @ mean"""
    noise: np.ndarray
    constant: np.ndarray
    """The terms of the log evidence that do not depend on the row."""


def gaussian_prior(share: np.ndarray, mean: np.ndarray, covariance: np.ndarray, noise: np.ndarray) -> Prior:
    precision = np.linalg.inv(covariance)
    pull = np.einsum("kij,kj->ki", precision, mean)
    constant = np.log(share) - 0.5 * (np.linalg.slogdet(covariance)[1] + (pull * mean).sum(axis=1))
    return Prior(*(np.array(part, order="C") for part in (pack(precision), pull, noise, constant)))


def flat_prior(rank: int) -> Prior:
    return Prior(np.zeros((1, rank * (rank + 1) // 2)), np.zeros((1, rank)), np.ones(1), np.zeros(1))


class Workspace(NamedTuple):
    normal: np.ndarray
    moments: np.ndarray
    room: np.ndarray
    factors: np.ndarray
    means: np.ndarray
    shares: np.ndarray
    tallies: np.ndarray
    """Summed for each class: its share of every row's moments, with the squared error in the weight slot."""
    cells: np.ndarray
    """Summed for each class: its share of the observed cells."""


def workspace(layout: Layout, classes: int) -> Workspace:
    size = layout.width * LANES
    return Workspace(
        normal=aligned_zeros(1, size),
        moments=aligned_zeros(1, size),
        room=room_for(layout.rank),
        factors=aligned_zeros(classes, size),
        means=aligned_zeros(classes, size),
        shares=aligned_zeros(classes, LANES),
        tallies=aligned_zeros(classes, size),
        cells=aligned_zeros(classes, LANES),
    )


def class_sums(work: Workspace) -> tuple[np.ndarray, np.ndarray]:
    return work.tallies.reshape(len(work.tallies), -1, LANES).sum(axis=2), work.cells.sum(axis=1)


@inner_kernel
def _solve_class(prior: Prior, label: int, rank: int, head: int, work: Workspace) -> None:
    """Leave the class's Cholesky factor, posterior mean and log evidence in the workspace."""
    normal = work.normal
    factors = work.factors
    means = work.means
    shares = work.shares
    precision = prior.precision
    pull = prior.pull
    at = label * factors.shape[1]
    triangle = rank * (rank + 1) // 2
    scale = splat(1.0 / prior.noise[label])
    for entry in range(triangle):
        gram = load(normal, (head + entry) * LANES)
        store(factors, at + entry * LANES, gram * scale + splat(precision[label, entry]))
    trace = splat(0.0)
    for i in range(rank):
        trace = trace + load(normal, (head + i * (i + 3) // 2) * LANES)
    ridge = trace * scale * splat(_RIDGE) + splat(1e-100)
    for i in range(rank):
        position = at + i * (i + 3) // 2 * LANES
        store(factors, position, load(factors, position) + ridge)
    factorise(factors[label], rank, ridge, work.room)

    evidence = splat(0.0) - load(normal, rank * LANES) * scale
    for i in range(rank):
        row = at + i * (i + 1) // 2 * LANES
        value = load(normal, i * LANES) * scale + splat(pull[label, i])
        for k in range(i):
            value = value - load(factors, row + k * LANES) * load(means, at + k * LANES)
        value = value * load(factors, row + i * LANES)
        store(means, at + i * LANES, value)
        evidence = evidence + value * value
    for i in range(rank - 1, -1, -1):
        row = at + i * (i + 1) // 2 * LANES
        value = load(means, at + i * LANES) * load(factors, row + i * LANES)
        store(means, at + i * LANES, value)
        for k in range(i):
            store(means, at + k * LANES, load(means, at + k * LANES) - load(factors, row + k * LANES) * value)
    if len(shares) == 1:
        return
    evidence = evidence - load(normal, (head + triangle) * LANES) * splat(math.log(prior.noise[label]))
    store(shares, label * LANES, evidence * splat(0.5) + splat(prior.constant[label]))
    for first in range(0, rank, _FACTORS_AT_ONCE):
        determinant = splat(1.0)
        for i in range(first, min(rank, first + _FACTORS_AT_ONCE)):
            determinant = determinant * load(factors, at + i * (i + 3) // 2 * LANES)
        store(work.room, 0, determinant)
        for lane in range(LANES):
            shares[label, lane] += math.log(work.room[lane] + 1e-300)


@inner_kernel
def _normalise(shares: np.ndarray, live: int) -> None:
    """Turn log evidence into shares that sum to one. Lanes past the last row get none."""
    for lane in range(LANES):
        best = -np.inf
        summed = 0.0
        for label in range(len(shares)):
            best = max(best, shares[label, lane])
        for label in range(len(shares)):
            shares[label, lane] = math.exp(shares[label, lane] - best) if len(shares) > 1 else 1.0
            summed += shares[label, lane]
        for label in range(len(shares)):
            shares[label, lane] *= (1.0 if lane < live else 0.0) / summed


@inner_kernel
def _add_class(label: int, weight: float, rank: int, head: int, spread: bool, work: Workspace) -> None:
    """Add the class's moments, times `weight` and its share, to the rows' moments and to its own tallies."""
    normal = work.normal
    moments = work.moments
    factors = work.factors
    means = work.means
    tallies = work.tallies
    at = label * factors.shape[1]
    if spread:
        invert(factors[label], rank, work.room)
    share = load(work.shares, label * LANES)
    scaled = share * splat(weight)
    keep = splat(1.0 if spread else 0.0)
    error = load(normal, rank * LANES)
    entry = 0
    for i in range(rank):
        mean = load(means, at + i * LANES)
        store(moments, i * LANES, load(moments, i * LANES) + scaled * mean)
        store(tallies, at + i * LANES, load(tallies, at + i * LANES) + share * mean)
        explained = splat(0.0) - load(normal, i * LANES) * mean
        product = splat(0.0)
        for j in range(i + 1):
            second = mean * load(means, at + j * LANES) + keep * load(factors, at + entry * LANES)
            position = (head + entry) * LANES
            store(moments, position, load(moments, position) + scaled * second)
            store(tallies, at + position, load(tallies, at + position) + share * second)
            product = second * load(normal, position)
            explained = explained + product
            entry += 1
        error = error + explained + explained - product
    count = (head + entry) * LANES
    store(moments, rank * LANES, load(moments, rank * LANES) + scaled)
    store(tallies, at + rank * LANES, load(tallies, at + rank * LANES) + share * error)
    store(tallies, at + count, load(tallies, at + count) + share)
    store(work.cells, label * LANES, load(work.cells, label * LANES) + share * load(normal, count))


@kernel
def solve_records(records: np.ndarray, rank: int, prior: Prior, spread: bool, weigh: bool, work: Workspace) -> None:
    """Replace normal equations by posterior moments.

    Without `spread` the second moments leave out the covariance, as in plain least squares.
    With `weigh` the moments are divided by the row's noise, ready to be summed for the other side.
    """
    rows, width = records.shape
    head = (rank + LANES) // LANES * LANES
    count = head + rank * (rank + 1) // 2
    normal = work.normal
    moments = work.moments
    shares = work.shares
    for first in range(0, rows, LANES):
        live = min(LANES, rows - first)
        if live == LANES:
            for entry in range(0, width, LANES):
                transpose(records, first * width + entry, width, normal, entry * LANES, LANES)
        else:
            for lane in range(LANES):
                for entry in range(width):
                    normal[0, entry * LANES + lane] = records[first + min(lane, live - 1), entry]
        for label in range(len(shares)):
            _solve_class(prior, label, rank, head, work)
        _normalise(shares, live)
        for entry in range(count):
            store(moments, entry * LANES, splat(0.0))
        for label in range(len(shares)):
            largest = 0.0
            for lane in range(live):
                largest = max(largest, shares[label, lane])
            if largest > _NEGLIGIBLE:
                _add_class(label, 1.0 / prior.noise[label] if weigh else 1.0, rank, head, spread, work)
        store(moments, count * LANES, splat(1.0))
        if not weigh:
            noise = splat(0.0)
            for label in range(len(shares)):
                noise = noise + load(shares, label * LANES) * splat(prior.noise[label])
            store(moments, rank * LANES, noise)
        if live == LANES:
            for entry in range(0, width, LANES):
                transpose(moments, entry * LANES, LANES, records, first * width + entry, width)
        else:
            for lane in range(live):
                for entry in range(width):
                    records[first + lane, entry] = moments[0, entry * LANES + lane]
