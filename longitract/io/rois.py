"""Regions of interest from masks, segmentations and 3D Slicer's markups."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from longitract.core.arrays import Array
from longitract.core.errors import InputError
from longitract.core.image import Image
from longitract.core.notices import warn
from longitract.core.regions import Box, Mask, Outline, Region
from longitract.io.files import reading, split_name
from longitract.io.frames import LPS_TO_RAS
from longitract.io.image_files import open_image
from longitract.io.staging import StrPath
from longitract.io.text import read_json, read_text

# As many as Slicer draws between two control points.
_POINTS_PER_SPAN = 10
_REMEDY = "Use a box ROI, a closed curve, a segmentation or a mask image."


def read_regions(path: StrPath) -> list[Region]:
    """The regions in a file, in RAS mm: a mask, or one for each segment or markup."""
    extension = split_name(path)[1]
    with reading(path, "a region"), np.errstate(all="ignore"):
        if extension == ".json":
            regions = [_markup(markup, path) for markup in read_json(path).get("markups", ())]
        elif extension == ".acsv":
            regions = [_annotation_box(path)]
        elif extension == ".fcsv":
            raise InputError(f"{path}: holds points, which enclose nothing. {_REMEDY}")
        else:
            regions = _masks(Path(path))
    if not regions:
        raise InputError(f"{path}: holds no region. {_REMEDY}")
    return regions


def _masks(path: Path) -> list[Region]:
    with open_image(path) as file:
        fields = file.fields
        segments = [found[1] for key in fields if (found := re.fullmatch(r"Segment(\d+)_ID", key))]
        if file.shape[3] > 1 and not segments:
            raise InputError(f"{path}: has {file.shape[3]} volumes, so it is not a mask. {_REMEDY}")
        layers = file.load()
    masks = {} if segments else {str(path): layers[..., 0] > 0}
    for number in sorted(segments, key=int):
        # Older segmentations give each segment a layer of its own, and no label value.
        layer = layers[..., int(fields.get(f"Segment{number}_Layer", number))]
        label = fields.get(f"Segment{number}_LabelValue")
        name = f"{path}, segment {number} ({fields.get(f'Segment{number}_Name', 'unnamed')})"
        masks[name] = layer > 0 if label is None else layer == int(label)
    for name, inside in masks.items():
        if not inside.any():
            warn(f"{name}: is empty, so no fibre touches it.")
    return [Mask(Image(inside, file.affine, name)) for name, inside in masks.items()]


def _markup(markup: Mapping[str, Any], path: StrPath) -> Region:
    kind = markup.get("type")
    units = markup.get("coordinateUnits", "mm")
    scale = {"mm": 1.0, "um": 1e-3}[units[0] if isinstance(units, list) else units]
    to_ras = {"LPS": LPS_TO_RAS, "RAS": np.eye(4)}[markup.get("coordinateSystem", "LPS")]
    to_ras = to_ras @ np.diag([scale, scale, scale, 1])
    if kind == "ROI":
        if markup.get("insideOut"):
            raise InputError(
                f"{path}: is an inside-out ROI. Turn that off, and use it to exclude fibres."
            )
        axes = np.reshape(markup.get("orientation", np.eye(3)), (3, 3))
        half_axes = axes * np.asarray(markup["size"], float) / 2
        return _box(half_axes, markup["center"], path).transformed(to_ras)
    if kind == "ClosedCurve":
        points = markup.get("controlPoints", ())
        placed = [p["position"] for p in points if p.get("positionStatus", "defined") == "defined"]
        if len(placed) < 3:
            raise InputError(f"{path}: its curve has fewer than three points. Finish drawing it.")
        return Outline(_closed_spline(np.array(placed, float).reshape(-1, 3))).transformed(to_ras)
    raise InputError(f"{path}: holds a {kind} markup, which encloses nothing. {_REMEDY}")


def _closed_spline(points: Array) -> Array:
    """The curve that Slicer draws through control points; the file holds only the points."""
    from scipy.interpolate import CubicSpline

    count = len(points)
    spline = CubicSpline(range(count + 1), np.vstack([points, points[:1]]), bc_type="periodic")
    return np.asarray(spline(np.arange(count * _POINTS_PER_SPAN) / _POINTS_PER_SPAN))


def _annotation_box(path: StrPath) -> Box:
    """Slicer 4's ROI: a centre and then the half-widths, in RAS."""
    text = read_text(path, exact=False)
    rows = [line.split("|") for line in text.split("\n") if line.startswith("point|")]
    if len(rows) != 2 or "rulerDistance" in text:
        raise InputError(f"{path}: is not an annotation ROI. {_REMEDY}")
    centre, half_widths = np.array([row[1:4] for row in rows], float)
    return _box(np.diag(half_widths), centre, path)


def _box(half_axes: Array, centre: Array, path: StrPath) -> Box:
    matrix = np.vstack([np.column_stack([half_axes, centre]), [0, 0, 0, 1]])
    if not np.isfinite(matrix).all() or abs(np.linalg.det(matrix)) < 1e-9:
        raise InputError(f"{path}: its box has no volume. Give it a size along every axis.")
    return Box(matrix)
