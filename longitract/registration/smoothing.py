"""Gaussian smoothing and regridding in one pass, as three matrix products.

This is several times faster than scipy.ndimage, whose import alone outlasts a registration.
"""

from collections.abc import Sequence

import numpy as np

from longitract.core.arrays import Array

# Voxel positions along each axis of a block, in mm from the scan's first voxel.
Axes = Sequence[Array]

_REACH_SIGMAS = 4.0


def blur(volume: Array, source: Axes, target: Axes, sigma_mm: Array | float) -> Array:
    """Smooth `volume`, whose voxels lie at `source`, and read it at `target`."""
    first, second, third = map(_kernel, source, target, np.broadcast_to(sigma_mm, 3))
    volume = np.asarray(volume, np.float32)
    if volume.flags.f_contiguous:
        return np.ascontiguousarray(_contract(volume.T, third, second, first).T)
    return _contract(volume, first, second, third)


def thinned(axes: Axes, step_mm: float) -> list[Array]:
    """Every k-th position of each axis, at most `step_mm` apart, and 8 or more if there are."""
    strides = [max(1, min(int(step_mm / (axis[1] - axis[0])), len(axis) // 8)) for axis in axes]
    return [axis[(len(axis) - 1) % k // 2 :: k] for axis, k in zip(axes, strides, strict=True)]


def _contract(volume: Array, first: Array, second: Array, third: Array) -> Array:
    volume = (first @ volume.reshape(len(volume), -1)).reshape(-1, *volume.shape[1:])
    volume = second @ volume
    return (volume.reshape(-1, volume.shape[2]) @ third.T).reshape(*volume.shape[:2], -1)


def _kernel(source: Array, target: Array, sigma_mm: float) -> Array:
    squared = ((target[:, None] - source) / sigma_mm) ** 2
    squared -= squared.min(axis=1, keepdims=True)
    weights = np.exp(-0.5 * np.minimum(squared, _REACH_SIGMAS**2)) * (squared < _REACH_SIGMAS**2)
    return (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)
