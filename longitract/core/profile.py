"""What is measured along one tract in one scan."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

from longitract.core.arrays import Array
from longitract.core.rigid import Rigid

ID_COLUMNS = ("subjectID", "sessionID", "tractID", "nodeID")
POINT_COLUMNS = ("x", "y", "z")
NORMAL_COLUMNS = ("nx", "ny", "nz")
MNI_COLUMNS = ("mni_x", "mni_y", "mni_z")
DIFFUSIVITIES = ("md", "ad", "rd")
FFDD_SUFFIX = "_ffdd"
DEFAULT_NODES = 100


@dataclass(frozen=True, eq=False)
class Profile:
    """One row per node, equally spaced along the mean fibre. A missing value is NaN.

    `normals` are the unit normals of the flux-maximising planes, pointing away from node 0.
    For each scalar, `means` holds its plain cross-section mean and `ffdd` the size of its FFDD.
    """

    points: Array
    arc_mm: Array
    normals: Array
    n_fibers: Array
    ffd: Array
    means: Mapping[str, Array]
    ffdd: Mapping[str, Array]

    def __len__(self) -> int:
        return len(self.points)

    def moved(self, motion: Rigid) -> Profile:
        """The same profile in another frame."""
        return replace(self, points=motion.apply(self.points), normals=motion.rotate(self.normals))

    def columns(self) -> dict[str, Array]:
        """The node table's columns that follow the identifiers, in order."""
        columns = {
            **dict(zip(POINT_COLUMNS, self.points.T, strict=True)),
            "arc_mm": self.arc_mm,
            **dict(zip(NORMAL_COLUMNS, self.normals.T, strict=True)),
            "n_fibers": self.n_fibers,
            "ffd": self.ffd,
        }
        for scalar, mean in self.means.items():
            columns[scalar] = mean
            columns[scalar + FFDD_SUFFIX] = self.ffdd[scalar]
        return columns
