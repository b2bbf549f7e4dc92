"""The paper's method in plain NumPy: slow, readable, and independent of the package."""

import numpy as np


def grid_of(shape, block):
    return tuple(-(-n // b) for n, b in zip(shape, block, strict=True))


def rearranged(array, block, offset=None):
    """One row for each block. Blocks that overhang the array are padded with gaps."""
    offset = offset or (0,) * array.ndim
    grid = grid_of(np.add(array.shape, offset), block)
    padding = [(o, g * b - n - o) for n, b, g, o in zip(array.shape, block, grid, offset, strict=True)]
    padded = np.pad(array.astype(float), padding, constant_values=np.nan)
    boxes = (tuple(slice(g * b, (g + 1) * b) for g, b in zip(at, block, strict=True)) for at in np.ndindex(grid))
    return np.array([padded[box].ravel() for box in boxes])


def restored(matrix, block, shape):
    grid = grid_of(shape, block)
    padded = np.empty(np.multiply(grid, block))
    for row, at in zip(matrix, np.ndindex(grid), strict=True):
        padded[tuple(slice(g * b, (g + 1) * b) for g, b in zip(at, block, strict=True))] = row.reshape(block)
    return padded[tuple(slice(n) for n in shape)]


def spectral_criterion(array, block):
    return np.linalg.norm(np.nan_to_num(rearranged(array, block)), 2)


def debiased_criterion(array, block):
    matrix = np.nan_to_num(rearranged(array - np.nanmean(array), block))
    gram = matrix.T @ matrix if matrix.shape[0] >= matrix.shape[1] else matrix @ matrix.T
    return max(0.0, np.linalg.eigvalsh(gram - np.diag(np.diag(gram)))[-1]) ** 0.5


def _solve_rows(matrix, other):
    seen = ~np.isnan(matrix)
    return np.array([np.linalg.lstsq(other[keep], row[keep])[0] for row, keep in zip(matrix, seen, strict=True)])


def algorithm_1(array, block, rank):
    """The estimate, with NaN at irrecoverable cells."""
    matrix = rearranged(array, block)
    right = np.linalg.svd(np.nan_to_num(matrix), full_matrices=False)[2][:rank].T
    fitted = np.zeros(matrix.shape)
    for _ in range(500):
        left = _solve_rows(matrix, right)
        previous, fitted = fitted, left @ _solve_rows(matrix.T, left).T
        right = np.linalg.svd(fitted, full_matrices=False)[2][:rank].T
        if np.sum((fitted - previous) ** 2) <= 1e-11 * np.sum(fitted**2):
            break
    gaps = np.isnan(matrix)
    fitted[gaps.all(axis=1)] = np.nan
    fitted[:, gaps.all(axis=0)] = np.nan
    return restored(fitted, block, array.shape)


def aggregate(array, blocks, rank, weights):
    """The weighted mean of the first len(weights) estimates, falling through to the rest and then to the mean."""
    estimates = np.array([algorithm_1(array, block, rank) for block in blocks])
    leading = np.ma.masked_invalid(estimates[: len(weights)])
    result = np.ma.average(leading, axis=0, weights=weights).filled(np.nan)
    for fallback in [*estimates[len(weights) :], np.nanmean(array)]:
        result = np.where(np.isnan(result), fallback, result)
    return result


def most_probable(precision, values, weight, is_open):
    """The neighbour prior's fill at the open cells of each frame, from its dense precision matrix."""
    steps, places = len(values), np.argwhere(is_open)
    apart = places[None] - places[:, None]

    def towards(*step):
        return (apart == step).all(axis=2).astype(float)

    ties = sum(w * towards(*step) for w, step in zip(precision.links, [(0, 1), (1, 0), (1, 1), (1, -1)], strict=True))
    laplacian = np.diag((ties + ties.T).sum(axis=1)) - ties - ties.T
    level, change = (a * np.eye(len(places)) + b * laplacian + c * laplacian @ laplacian for a, b, c in precision.terms)
    across, down = (towards(*step) - towards(*step).T for step in [(0, 1), (1, 0)])
    is_inner = (np.abs(across) + np.abs(down)).sum(axis=1, keepdims=True) == 4
    slope = is_inner * (precision.drift[0] * across + precision.drift[1] * down) / 2
    difference = np.diff(np.eye(steps), axis=0)
    moving = np.kron(difference, np.eye(len(places))) + np.kron(np.abs(difference) / 2, slope)
    less_mean = [np.eye(n) - precision.lasting / max(n, 1) for n in (steps, steps - 1)]
    prior = np.kron(less_mean[0], level) + moving.T @ np.kron(less_mean[1], change) @ moving
    trust = weight[:, is_open].ravel()
    return np.linalg.solve(prior + np.diag(trust), trust * values[:, is_open].ravel()).reshape(steps, -1)
