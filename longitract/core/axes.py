"""The axes of a voxel grid, in which files hold gradients and the gradient check names a fix."""

import numpy as np

from longitract.core.arrays import Array, nearest_orthogonal, unit


def voxel_axes(affine: Array) -> Array:
    """The directions of the voxel axes in RAS, as orthonormal columns."""
    return nearest_orthogonal(unit(affine[:3, :3].T).T)


def bvec_to_ras(affine: Array) -> Array:
    """FSL's gradient frame: the voxel axes, with the first reversed if they are right-handed."""
    axes = voxel_axes(affine)
    return axes * [-np.sign(np.linalg.det(axes)), 1, 1]
