"""Trilinear interpolation that leaves missing voxels out."""

from itertools import product

import numpy as np

from longitract.core.arrays import Array


def trilinear(volume: Array, voxels: Array) -> Array:
    """Values of `volume` (i, j, k[, channel]) at fractional indices (n, 3), as float32.

    A NaN voxel is dropped and its neighbours reweighted. The image reaches half a voxel beyond
    its outer voxel centres; the result is NaN farther out, and where no neighbour has a value.
    """
    shape = np.array(volume.shape[:3])
    inside = ((voxels >= -0.5) & (voxels <= shape - 0.5)).all(axis=1)
    position = np.clip(np.nan_to_num(voxels), 0, shape - 1).T
    low = position.astype(np.intp)
    index = (low, np.minimum(low + 1, shape[:, None] - 1))
    fraction = (position - low).astype(np.float32)
    share = (1 - fraction, fraction)

    total = np.zeros((len(voxels), *volume.shape[3:]), np.float32)
    weights = np.zeros_like(total)
    per_channel = (slice(None),) + (None,) * (volume.ndim - 3)
    for i, j, k in product((0, 1), repeat=3):
        values = volume[index[i][0], index[j][1], index[k][2]]
        known = np.isfinite(values)
        weight = (share[i][0] * share[j][1] * share[k][2])[per_channel] * known
        total += weight * np.where(known, values, 0)
        weights += weight
    usable = inside[per_channel] & (weights > 0)
    return np.divide(total, weights, out=np.full_like(total, np.nan), where=usable)
