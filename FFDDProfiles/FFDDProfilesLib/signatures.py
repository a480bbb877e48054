"""Small JSON descriptions of inputs, by which a result knows that it is out of date.

They describe content, not node IDs or times, and are compared to within rounding, so that saving
and reopening a scene changes nothing.
"""

import zlib
from typing import Any

import numpy as np
from vtk.util.numpy_support import vtk_to_numpy

from longitract.core.regions import Mask, Outline, Region

# In millimetres for positions. Scene files keep six digits of some numbers.
TOLERANCE = 2e-3

_checksums: dict[str, tuple[int, int]] = {}


def same(first: Any, second: Any) -> bool:
    """Whether two signatures describe the same input."""
    if isinstance(first, list) and isinstance(second, list):
        return len(first) == len(second) and all(map(same, first, second))
    if isinstance(first, float) and isinstance(second, float):
        return abs(first - second) <= TOLERANCE
    return bool(first == second)


def ofNumbers(values: Any) -> list[float]:
    """The signature of an array."""
    return list(np.asarray(values, float).ravel().tolist())


def ofRegion(region: Region) -> list[Any]:
    """The signature of a region."""
    if isinstance(region, Mask):
        data = np.ascontiguousarray(region.image.data > 0)
        return ["mask", *data.shape, zlib.crc32(data.data), ofNumbers(region.image.affine)]
    if isinstance(region, Outline):
        return ["outline", float(region.thickness_mm), ofNumbers(region.vertices)]
    return [type(region).__name__, ofNumbers(region.unit_to_world)]


def ofVoxels(volume: Any) -> int:
    """A checksum of a volume node's voxels, worked out again only when they change."""
    image = volume.GetImageData()
    if _checksums.get(volume.GetID(), (None,))[0] != image.GetMTime():
        voxels = vtk_to_numpy(image.GetPointData().GetScalars())
        _checksums[volume.GetID()] = image.GetMTime(), zlib.crc32(voxels.data)
    return _checksums[volume.GetID()][1]


def ofFibres(model: Any) -> list[Any]:
    """The signature of a model's lines, in its own coordinates."""
    polydata = model.GetPolyData()
    if polydata is None or polydata.GetNumberOfPoints() == 0:
        return []
    points = vtk_to_numpy(polydata.GetPoints().GetData())
    sample = points[:: len(points) // 20 + 1]
    return [polydata.GetNumberOfLines(), len(points), ofNumbers(sample)]
