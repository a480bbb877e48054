"""The largest inputs accepted: far above real use, and checked before any data is read."""

import math
from collections.abc import Sequence

from longitract.core.errors import InputError
from longitract.io.staging import StrPath

MAX_AXIS_VOXELS = 4096
MAX_VOLUMES = 10_000
# Four times an HCP diffusion scan (145 x 174 x 145 x 288), and 17 GB as float32.
MAX_VALUES = 2**32
MAX_BUNDLE_BYTES = 16 * 2**30
MAX_TABLE_BYTES = 2 * 2**30
# Gradient tables, sidecars, markups, transforms and label lists.
MAX_TEXT_BYTES = 32 * 2**20


def check_image_shape(shape: Sequence[int], path: StrPath) -> None:
    """Refuse an image (i, j, k[, volume]) that is empty or too large."""
    sizes = " x ".join(map(str, shape))
    if min(shape) < 1:
        raise InputError(f"{path}: its header gives the size {sizes}. Export the image again.")
    if (
        max(shape[:3]) > MAX_AXIS_VOXELS
        or math.prod(shape[3:]) > MAX_VOLUMES
        or math.prod(shape) > MAX_VALUES
    ):
        raise InputError(
            f"{path}: its header gives the size {sizes}, beyond the limits of {MAX_AXIS_VOXELS} "
            f"voxels along an axis, {MAX_VOLUMES} volumes and {MAX_VALUES:,} values. "
            "If the header is right, crop the image or split its volumes."
        )


def check_byte_count(count: int, limit: int, path: StrPath) -> None:
    """Refuse a file that holds more than `limit` bytes."""
    if count > limit:
        raise InputError(
            f"{path}: holds more than {limit // 2**20:,} MB, the limit for this kind of file. "
            "Check that it is the right file, or split it."
        )
