"""A tract's regions in one person's space, with their roles, as one JSON file."""

from typing import Any

import numpy as np

from longitract.core.arrays import Array
from longitract.core.errors import InputError
from longitract.core.image import Image
from longitract.core.recipe import ROLES
from longitract.core.regions import Box, Ellipsoid, Mask, Outline, Region, TractRegions
from longitract.io.files import reading
from longitract.io.records import read_record, write_record
from longitract.io.staging import StrPath

_LARGEST_MASK_VOXELS = 1024**3 // 4


def write_regions(regions: TractRegions, path: StrPath) -> None:
    """Write regions in RAS mm. A mask is stored as the lengths of its runs, outside first."""
    roles = {role: [_entry(region) for region in getattr(regions, role)] for role in ROLES}
    write_record({"space": "RAS", "regions": roles}, path, parameters={}, warnings=[])


def read_tract_regions(path: StrPath) -> TractRegions:
    """The regions that `write_regions` wrote."""
    roles = read_record(path).get("regions")
    if not isinstance(roles, dict):
        raise InputError(f"{path}: holds no regions. Choose a file saved as a tract's regions.")
    with reading(path, "a tract's regions"):
        return TractRegions(
            **{
                role: tuple(_region(one, str(path)) for one in roles.get(role, ()))
                for role in ROLES
            }
        )


def _entry(region: Region) -> dict[str, Any]:
    if isinstance(region, Outline):
        return {"kind": "outline", "vertices": region.vertices, "thickness_mm": region.thickness_mm}
    if isinstance(region, Mask):
        inside = (region.image.data > 0).ravel()
        edges = np.flatnonzero(np.diff(inside, prepend=False))
        runs = np.diff(edges, prepend=0, append=len(inside))
        grid = region.image.grid
        return {"kind": "mask", "shape": grid.shape, "affine": grid.affine, "runs": runs}
    kind = "box" if isinstance(region, Box) else "ellipsoid"
    return {"kind": kind, "unit_to_world": region.unit_to_world}


def _region(entry: dict[str, Any], name: str) -> Region:
    if entry["kind"] == "outline":
        return Outline(_finite(entry["vertices"], (-1, 3)), float(entry["thickness_mm"]))
    if entry["kind"] == "mask":
        runs = np.array(entry["runs"], np.int64)
        if runs.sum(dtype=float) > _LARGEST_MASK_VOXELS or len(entry["shape"]) != 3:
            raise ValueError("a mask has an impossible size")
        inside = np.repeat(np.arange(len(runs)) % 2 == 1, runs).reshape(entry["shape"])
        return Mask(Image(inside, _finite(entry["affine"], (4, 4)), name))
    shapes: dict[str, type[Box | Ellipsoid]] = {"box": Box, "ellipsoid": Ellipsoid}
    return shapes[entry["kind"]](_finite(entry["unit_to_world"], (4, 4)))


def _finite(values: Any, shape: tuple[int, int]) -> Array:
    array = np.array(values, float).reshape(shape)
    if not np.isfinite(array).all():
        raise ValueError("a position is not a number")
    return array
