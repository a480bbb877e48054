"""Other programs' coordinate frames, as matrices to and from RAS."""

import numpy as np

from longitract.core.arrays import Array
from longitract.core.image import Grid

# ITK, DICOM and Slicer's files. The matrix is its own inverse.
LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])


def ras_to_flirt(grid: Grid) -> Array:
    """FLIRT's frame: voxel indices times voxel sizes, with the same reversal as for gradients."""
    scaled = np.diag([*grid.spacing, 1.0])
    if np.linalg.det(grid.affine[:3, :3]) > 0:
        scaled[0] = [-grid.spacing[0], 0, 0, (grid.shape[0] - 1) * grid.spacing[0]]
    return scaled @ np.linalg.inv(grid.affine)
