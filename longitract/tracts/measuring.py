"""Reading each visit's own voxels at a bundle's crossings."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from longitract.core.arrays import Array
from longitract.core.bundle import Bundle
from longitract.core.image import Image
from longitract.core.profile import Profile
from longitract.core.rigid import Rigid
from longitract.core.sampler import Sampler
from longitract.diffusion.tensor import Tensors
from longitract.profiles.flux import measure_flux
from longitract.profiles.sections import Sections, cut_sections
from longitract.registration.warp import Warp
from longitract.tracts.finding import FEWEST_FIBRES, Found
from longitract.tracts.quality import LEAST_COVERAGE, Quality, judge, missing, uncovered
from longitract.tracts.tracking import LEAST_SUPPORT, deflection, principal_direction

# Steps of the power method from a fibre's tangent. They reach the principal direction where one
# stands out, and stay near the fibre where two eigenvalues tie and noise would pick between them.
_POWER_STEPS = 4


@dataclass(frozen=True, eq=False)
class VisitTract:
    """A tract at one visit; only `quality` if it is missing.

    `bundle` is cut at the end regions and `whole` is not. `mni` holds the nodes' MNI positions,
    which are NaN when no tract asked for the template.
    """

    quality: Quality
    bundle: Bundle | None = None
    whole: Bundle | None = None
    profile: Profile | None = None
    mni: Array | None = None

    def moved(self, motion: Rigid) -> VisitTract:
        """The same tract in another frame."""
        if self.bundle is None or self.whole is None or self.profile is None:
            return self
        bundle, whole = (one.transformed(motion.matrix) for one in (self.bundle, self.whole))
        return replace(self, bundle=bundle, whole=whole, profile=self.profile.moved(motion))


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


def measure_tract(
    found: Found, readers: Sequence[VisitReader], *, nodes: int, own_directions: bool, doubt: str
) -> list[VisitTract]:
    """One set of fibres at each visit, with its own tangents or each visit's `own_directions`.

    A visit that does not cover a node has NaN there. Those that do are all measured at the same
    crossings, so that what one scan lacks cannot pass for change.
    """
    if found.seeds is not None and len(found.bundle) < FEWEST_FIBRES:
        return [VisitTract(missing(found, nodes, doubt)) for _ in readers]
    sections = cut_sections(found.course, nodes=nodes, oriented=True, longer=found.longer)
    readings = [reader.read(sections) for reader in readers]
    crossings = np.bincount(sections.node, minlength=nodes)
    coverages = [sections.total(reading.known) / np.maximum(crossings, 1) for reading in readings]
    covers = [(coverage >= LEAST_COVERAGE)[sections.node] for coverage in coverages]
    shared = np.all([one.known | ~cover for one, cover in zip(readings, covers, strict=True)], 0)
    tracts = []
    for reading, coverage, cover in zip(readings, coverages, covers, strict=True):
        used = shared & cover
        if not used.any():
            tracts.append(VisitTract(uncovered(found, coverage)))
            continue
        tangents = reading.directions if own_directions else sections.tangents
        scalars = {name: values[used] for name, values in reading.scalars.items()}
        profile = measure_flux(replace(sections, tangents=tangents).only(used), scalars)
        agreement = float(reading.cosines[used].mean())
        quality = judge(found, coverage, crossings, agreement=agreement, doubt=doubt)
        tracts.append(VisitTract(quality, found.bundle, found.whole, profile))
    return tracts
