"""What a scan's volumes say about each other: slices that lost signal, and the noise level."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from longitract.core.arrays import Array, apply_affine
from longitract.core.scan import DiffusionScan, shell_labels
from longitract.diffusion.morphology import erode
from longitract.diffusion.shells import tensor_volumes
from longitract.diffusion.tensor import design_matrix, fit_log_signal

# Fibre direction alone changes a slice's median signal by up to about a tenth.
_DROPOUT_BELOW = 0.8
_BLANK_BELOW = 0.3
# Slices are compared with their neighbours across dips of up to four slices.
_NEIGHBOURHOOD = 5
# Smaller cuts of brain, such as the brainstem alone, are too anisotropic to judge.
_LEAST_AREA_MM2 = 2500.0
_RIM_MM = 4.0
_SLICE_VOXELS = 20_000
_FIT_VOXELS = 4000
_FEWEST_SPARE_VOLUMES = 3


@dataclass(frozen=True)
class Dropout:
    """A slice of one volume that kept only the share `signal` of what its neighbours show."""

    volume: int
    slice: int
    signal: float


def slice_axis(spacing: Array, phase_axis: int) -> int:
    """The third voxel axis, unless another is thicker or the third is phase-encoded."""
    others = [axis for axis in (2, 1, 0) if axis != phase_axis]
    return others[int(spacing[others[1]] > 1.1 * spacing[others[0]])]


def find_dropouts(scan: DiffusionScan, mask: Array, voxel_maps: Array, axis: int) -> list[Dropout]:
    """Slices much darker than the same tissue in the shell's other volumes."""
    spacing, slices = scan.grid.spacing, np.arange(mask.shape[axis])
    voxels = _inner_voxels(mask, spacing, _SLICE_VOXELS)
    area_each = mask.sum() * spacing.prod() / spacing[axis] / len(voxels)
    signals, places = _nearest_signals(scan, voxels, voxel_maps, axis)
    shells, found = shell_labels(scan.bvals), []
    for shell in np.unique(shells):
        group = np.flatnonzero(shells == shell)
        expected = np.ma.median(np.ma.masked_invalid(signals[group]), axis=0).filled(0)
        for volume in group if len(group) > 2 else ():
            known = np.isfinite(signals[volume]) & (expected > 0)
            place = places[volume, known]
            judged = slices[np.bincount(place, minlength=len(slices)) * area_each > _LEAST_AREA_MM2]
            if len(judged) < _NEIGHBOURHOOD:
                continue
            ratio = ndimage.median(signals[volume, known] / expected[known], place, judged)
            around = ndimage.grey_closing(ratio, _NEIGHBOURHOOD, mode="mirror")
            # A blank volume has no bright neighbours, so it is held against the other volumes.
            kept = ratio / around.clip(0.1) if np.median(ratio) > _BLANK_BELOW else ratio
            lost = np.flatnonzero(kept < _DROPOUT_BELOW)
            found += [Dropout(int(volume), int(judged[n]), float(kept[n])) for n in lost]
    return sorted(found, key=lambda dropout: (dropout.volume, dropout.slice))


def signal_to_noise(scan: DiffusionScan, mask: Array, voxel_maps: Array) -> dict[int, float]:
    """Each shell's median signal over the noise, by b-value; NaN with too few volumes.

    The noise is the tensor fit's residual in the voxels as measured, since interpolation
    would hide some of it.
    """
    voxels = _inner_voxels(mask, scan.grid.spacing, _FIT_VOXELS)
    signals, _ = _nearest_signals(scan, voxels, voxel_maps, 0)
    noise = _typical_residual(scan, signals.T)
    shells = shell_labels(scan.bvals)
    return {
        round(scan.bvals[shells == shell].mean()): float(np.nanmedian(signals[shells == shell]))
        / max(noise, 1e-12)
        for shell in np.unique(shells)
    }


def tensor_residual(scan: DiffusionScan, mask: Array) -> float:
    """The median voxel's RMS misfit to its tensor, in the scan's own units."""
    voxels = _inner_voxels(mask, scan.grid.spacing, _FIT_VOXELS)
    return _typical_residual(scan, scan.data[tuple(voxels.T)])


def _typical_residual(scan: DiffusionScan, signals: Array) -> float:
    used = tensor_volumes(scan)
    spare = int(used.sum()) - 7
    design = design_matrix(scan.bvals[used], scan.bvecs[used])
    predicted = np.exp(np.minimum(fit_log_signal(signals[:, used], design) @ design.T, 40))
    squares = ((signals[:, used] - predicted).astype(float) ** 2).sum(axis=1)
    if spare < _FEWEST_SPARE_VOLUMES or not np.isfinite(squares).any():
        return np.nan
    median_chi_square = spare * (1 - 2 / (9 * spare)) ** 3
    return float(np.sqrt(np.nanmedian(squares) / median_chi_square))


def _inner_voxels(mask: Array, spacing: Array, count: int) -> Array:
    inner = erode(mask, _RIM_MM, spacing)
    voxels = np.argwhere(inner if inner.any() else mask)
    return voxels[np.linspace(0, len(voxels) - 1, min(count, len(voxels))).astype(int)]


def _nearest_signals(
    scan: DiffusionScan, voxels: Array, voxel_maps: Array, axis: int
) -> tuple[Array, Array]:
    """Each volume's measured value nearest the reference voxels, and its index along `axis`."""
    signals = np.full((len(voxel_maps), len(voxels)), np.nan, np.float32)
    places = np.zeros(signals.shape, np.int32)
    for volume, matrix in enumerate(voxel_maps):
        nearest = np.rint(apply_affine(matrix, voxels)).astype(int)
        inside = ((nearest >= 0) & (nearest < scan.grid.shape)).all(axis=1)
        signals[volume, inside] = scan.data[..., volume][tuple(nearest[inside].T)]
        places[volume] = nearest[:, axis]
    return signals, places
