"""Reading each visit's own voxels at a bundle's crossings."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from longitract.core.arrays import Array
from longitract.core.image import Image
from longitract.core.profile import Profile
from longitract.core.rigid import Rigid
from longitract.core.sampler import Sampler
from longitract.diffusion.tensor import Tensors
from longitract.profiles.flux import measure_flux
from longitract.profiles.sections import Sections
from longitract.registration.warp import Warp
from longitract.tracts.quality import LEAST_COVERAGE
from longitract.tracts.tracking import LEAST_SUPPORT, deflection, principal_direction

# Steps of the power method from a fibre's tangent. They reach the principal direction where one
# stands out, and stay near the fibre where two eigenvalues tie and noise would pick between them.
_POWER_STEPS = 4


@dataclass(frozen=True, eq=False)
class Reading:
    """One visit at every crossing: whether it has data, its scalars and its own direction.

    `cosines` are between its principal direction and the fibre.
    """

    known: Array
    scalars: dict[str, Array]
    directions: Array
    cosines: Array


class VisitReader:
    """A visit's maps, read at points of another space that `to_visit` leads from."""

    def __init__(self, tensors: Tensors, to_visit: Warp | None = None) -> None:
        scalars = tensors.scalars()
        maps = np.stack([image.data for image in scalars.values()], axis=-1)
        channels = np.concatenate([tensors.components * np.float32(1000), maps], axis=-1)
        brain = tensors.grid.to_world(np.argwhere(tensors.mask.data).astype(np.float32))
        self._sampler = Sampler(Image(channels, tensors.affine), around=brain.T, even=True)
        self._names = list(scalars)
        self._to_visit = to_visit

    def read(self, sections: Sections) -> Reading:
        """The visit at a bundle's crossings, with directions in the bundle's own frame."""
        positions, rotation = sections.positions, np.eye(3, dtype=np.float32)
        if self._to_visit is not None:
            positions = self._to_visit.forward(positions.T).T
            # Distortion moves voxels but leaves the directions measured in them alone.
            rotation = Rigid(self._to_visit.affine).rotation.astype(np.float32)
        # Past the centre of the last slice, a value would come from one side only.
        values, support = self._sampler.with_support(positions, reach=0)
        tangents = np.einsum("ij,jn->in", rotation, sections.tangents)
        cosines = np.einsum("in,in->n", principal_direction(values[:6], tangents), tangents)
        for _ in range(_POWER_STEPS):
            tangents = deflection(values[:6], tangents)
        directions = np.einsum("ji,jn->in", rotation, tangents)
        scalars = dict(zip(self._names, values[6:], strict=True))
        return Reading(support >= LEAST_SUPPORT, scalars, directions, cosines)


def measure_visits(
    sections: Sections, readings: Sequence[Reading], *, own_directions: bool
) -> list[tuple[Profile, Array, float]]:
    """Each visit's profile, its coverage of each node, and its agreement with the fibres.

    A visit that does not cover a node has NaN there. Those that do are all measured at the same
    crossings, so that what one scan lacks cannot pass for change.
    """
    crossings = np.maximum(sections.total(np.ones(len(sections.node))), 1)
    coverages = [sections.total(reading.known) / crossings for reading in readings]
    covers = [(coverage >= LEAST_COVERAGE)[sections.node] for coverage in coverages]
    shared = np.all([one.known | ~cover for one, cover in zip(readings, covers, strict=True)], 0)
    results = []
    for reading, coverage, cover in zip(readings, coverages, covers, strict=True):
        used = shared & cover
        tangents = reading.directions if own_directions else sections.tangents
        kept, cosines = replace(sections, tangents=tangents).only(used), reading.cosines[used]
        scalars = {name: values[used] for name, values in reading.scalars.items()}
        agreement = float(cosines.mean()) if len(cosines) else 1.0
        results.append((measure_flux(kept, scalars), coverage, agreement))
    return results
