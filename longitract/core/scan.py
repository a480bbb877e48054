"""A diffusion-weighted scan."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from longitract.core.arrays import Array
from longitract.core.errors import InputError
from longitract.core.image import Grid, Image

# Scanners record an unweighted volume with a b-value of up to about 60 s/mm².
BASELINE_MAX_B = 100.0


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

    Gradients are unit vectors in RAS, or zero for an unweighted volume.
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
        """The mean unweighted volume."""
        return self._mean(self.is_baseline, "unweighted (b = 0)")

    def mean_weighted(self) -> Image:
        """The mean diffusion-weighted volume."""
        return self._mean(~self.is_baseline, "diffusion-weighted")

    def _mean(self, chosen: Array, kind: str) -> Image:
        if not chosen.any():
            raise InputError(f"{self.name}: has no {kind} volume. Check its b-values.")
        total = np.zeros(self.data.shape[:3], np.float32)
        for volume in np.flatnonzero(chosen):
            total += self.data[..., volume]
        return Image(total / np.float32(chosen.sum()), self.affine, self.name)
