"""Growing, shrinking and filling masks, in millimetres on any voxel size."""

import numpy as np
from scipy import ndimage

from longitract.core.arrays import Array


def dilate(mask: Array, radius_mm: float, spacing: Array) -> Array:
    """Grow by a ball, as a distance transform cut off at the radius: one axis at a time."""
    squared = np.where(mask, np.float32(0), np.float32(np.inf))
    for axis, size in enumerate(spacing):
        source = np.moveaxis(squared, axis, 0)
        nearest = source.copy(order="K")
        for step in range(1, int(radius_mm / size + 0.01) + 1):
            farther = source + np.float32((step * size) ** 2)
            np.minimum(nearest[step:], farther[:-step], out=nearest[step:])
            np.minimum(nearest[:-step], farther[step:], out=nearest[:-step])
        squared = np.moveaxis(nearest, 0, axis)
    return squared <= (1.01 * radius_mm) ** 2


def erode(mask: Array, radius_mm: float, spacing: Array) -> Array:
    """Shrink by a ball, except from the slab's faces, beyond which the brain goes on."""
    return ~dilate(~mask, radius_mm, spacing)


def fill_holes(mask: Array) -> Array:
    """Fill cavities, including ventricles that a face of the slab cuts open."""
    filled = mask.copy()
    for axis in range(3):
        slices = np.moveaxis(filled, axis, 0)
        for face in (0, -1):
            slices[face] = ndimage.binary_fill_holes(slices[face])
    return fill_cavities(filled)


def fill_cavities(mask: Array) -> Array:
    """As scipy's `binary_fill_holes`, in one labelling instead of repeated dilation."""
    labels, _ = ndimage.label(np.pad(~mask, 1, constant_values=True))
    return (labels != labels[0, 0, 0])[1:-1, 1:-1, 1:-1]
