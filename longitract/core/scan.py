"""A diffusion-weighted scan."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from longitract.core.arrays import Array
from longitract.core.errors import InputError
from longitract.core.image import Grid, Image

# Scanners record an unweighted volume with a b-value of up to about 60 s/mm².
BASELINE_MAX_B = 100.0
# Scanners vary b by a few percent within a shell; designed shells lie farther apart.
SHELL_GAP_B = 80.0


def shell_labels(bvals: Array) -> Array:
    """Each volume's shell: 0 for the unweighted ones, then 1, 2, ... by rising b."""
    weighted = np.sort(bvals[bvals >= BASELINE_MAX_B])
    starts = weighted[np.diff(weighted, prepend=-np.inf) > SHELL_GAP_B]
    return np.searchsorted(starts, bvals, side="right")


@dataclass(frozen=True)
class Acquisition:
    """What the scan's header or sidecar says about how it was taken; None where it is silent.

    `phase_axis` is the voxel axis (0, 1 or 2) of phase encoding and `phase_sign` its direction
    (1 or -1). `readout_s` is BIDS' TotalReadoutTime.
    """

    phase_axis: int | None = None
    phase_sign: int | None = None
    readout_s: float | None = None


@dataclass(frozen=True, eq=False)
class DiffusionScan:
    """Signal (i, j, k, volume) in float32, with b-values in s/mm² and gradients (volume, 3).

    Gradients are unit vectors in RAS; an unweighted volume's may be zero.
    """

    data: Array
    affine: Array
    bvals: Array
    bvecs: Array
    name: str = "scan"
    acquisition: Acquisition = field(default_factory=Acquisition)

    def __post_init__(self) -> None:
        volumes = self.data.shape[3] if self.data.ndim == 4 else 1
        if self.data.ndim != 4 or self.bvals.shape != (volumes,) or len(self.bvecs) != volumes:
            raise InputError(
                f"{self.name}: has {volumes} volumes but {len(self.bvals)} b-values and "
                f"{len(self.bvecs)} gradients. Use the gradient table that belongs to this scan."
            )

    @property
    def grid(self) -> Grid:
        """The scan's voxels."""
        return Grid(self.data.shape[:3], self.affine)

    @property
    def is_baseline(self) -> Array:
        """Which volumes are unweighted."""
        return self.bvals < BASELINE_MAX_B

    def b0(self) -> Image:
        """The mean unweighted volume, leaving out missing samples."""
        return self._mean(self.is_baseline, "unweighted (b = 0)")

    def mean_weighted(self) -> Image:
        """The mean diffusion-weighted volume, leaving out missing samples."""
        return self._mean(~self.is_baseline, "diffusion-weighted")

    def _mean(self, chosen: Array, kind: str) -> Image:
        if not chosen.any():
            raise InputError(f"{self.name}: has no {kind} volume. Check its b-values.")
        total = np.zeros_like(self.data[..., 0], np.float32)
        count = np.zeros_like(total)
        for volume in np.flatnonzero(chosen):
            known = np.isfinite(self.data[..., volume])
            total += (
                self.data[..., volume]
                if known.all()
                else np.where(known, self.data[..., volume], 0)
            )
            count += known
        mean = np.divide(total, count, out=np.full_like(total, np.nan), where=count > 0)
        return Image(np.ascontiguousarray(mean), self.affine, self.name)
