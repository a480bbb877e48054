"""Reading profiles between their nodes, and averaging them, without closing up gaps."""

import numpy as np

from longitract.core.arrays import Array

# A position this close to a node is that node, so that rounding does not widen a gap beside it.
_ON_NODE = 1e-6


def sample(values: Array, positions: Array) -> Array:
    """Each row of `values` (row, node[, channel]) at its fractional `positions` (row, m).

    The result is NaN outside the row and beside a missing node.
    """
    last = values.shape[1] - 1
    inside = (positions >= -_ON_NODE) & (positions <= last + _ON_NODE)
    at = np.where(inside, positions, 0)
    low = np.floor(at + _ON_NODE).astype(np.intp)
    between = at - low > _ON_NODE
    rows = np.arange(len(values))[:, None]
    fraction = np.where(inside, (at - low) * between, np.nan)
    below, above = values[rows, low], values[rows, np.minimum(low + between, last)]
    return below + fraction.reshape(fraction.shape + (1,) * (values.ndim - 2)) * (above - below)


def stretched(values: Array, nodes: int) -> Array:
    """Rows (row, node[, channel]) resampled to `nodes` equally spaced nodes, end to end."""
    return sample(values, np.tile(np.linspace(0, values.shape[1] - 1, nodes), (len(values), 1)))


def ratio(top: Array, bottom: Array) -> Array:
    """top / bottom, and NaN where bottom is zero."""
    return top / np.where(bottom == 0, np.nan, bottom)


def known_mean(values: Array, axis: int | tuple[int, ...] = 0) -> Array:
    """The mean of the values that are not missing; NaN, with no warning, where all are."""
    known = np.isfinite(values)
    return ratio(np.where(known, values, 0).sum(axis), known.sum(axis))


def known_sd(values: Array) -> Array:
    """The sample SD over the rows that are not missing; NaN where there are fewer than two."""
    count = np.isfinite(values).sum(axis=0)
    return np.sqrt(known_mean((values - known_mean(values)) ** 2) * ratio(count, count - 1))


def mean_by(values: Array, owner: Array, owners: int) -> Array:
    """The mean of the known values in each owner's rows, (owner, ...)."""
    known = np.isfinite(values)
    total = np.zeros((owners, *values.shape[1:]))
    count = np.zeros_like(total)
    np.add.at(total, owner, np.where(known, values, 0))
    np.add.at(count, owner, known.astype(float))
    return ratio(total, count)
