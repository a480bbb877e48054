"""Fiber-flux density (FFD) and fiber-flux diffusion density (FFDD), after Benou et al."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from longitract.core.arrays import Array, lengths, unit
from longitract.core.bundle import Bundle
from longitract.core.image import Image
from longitract.core.profile import Profile
from longitract.core.sampler import Sampler
from longitract.diffusion.algebra import eigenvalues, eigenvector
from longitract.profiles.sections import DEFAULT_NODES, Sections, cut_sections


def profile_bundle(
    bundle: Bundle,
    scalars: Mapping[str, Image],
    *,
    nodes: int = DEFAULT_NODES,
    directions: Image | None = None,
    oriented: bool = False,
) -> Profile:
    """FFD, and each scalar's plain mean and FFDD, at equally spaced nodes of the mean fibre.

    `directions` (principal directions, or the six tensor components) replace the fibres' own
    tangents. Node 0 is the inferior, posterior or left end, unless `oriented` says that every
    fibre already starts at node 0.
    """
    sections = cut_sections(bundle, nodes=nodes, oriented=oriented)
    if directions is not None:
        sections = _with_tangents(sections, _sample_directions(directions, sections.positions))
    return measure_flux(sections, _sample_scalars(scalars, sections.positions))


def measure_flux(sections: Sections, values: Mapping[str, Array]) -> Profile:
    """The profile, given each scalar S at every crossing. A NaN is left out of every sum.

    FFD = mean(τ·n) and FFDD = mean(S τ·n), where n is the normalised mean tangent τ.
    """
    n_fibers = np.bincount(sections.node, minlength=len(sections.points))
    normals = unit(np.stack([sections.total(axis) for axis in sections.tangents], axis=1))
    at_crossings = np.repeat(normals.T.astype(np.float32), n_fibers, axis=1)
    flux = np.einsum("in,in->n", sections.tangents, at_crossings)

    def mean(samples: Array) -> Array:
        known = np.isfinite(samples)
        count = n_fibers if known.all() else sections.total(known)
        return sections.total(np.where(known, samples, 0)) / np.where(count > 0, count, np.nan)

    return Profile(
        points=sections.points,
        arc_mm=sections.arc_mm,
        normals=np.where(lengths(normals)[:, None] > 0, normals, np.nan),
        n_fibers=n_fibers,
        ffd=np.minimum(mean(flux), 1),
        means={name: mean(scalar) for name, scalar in values.items()},
        ffdd={name: mean(scalar * flux) for name, scalar in values.items()},
    )


def _with_tangents(sections: Sections, axes: Array) -> Sections:
    """The crossings that have an axis (3, crossing), each pointed through its plane as tangent."""
    forward = np.einsum("in,ni->n", axes, sections.normals[sections.node]) >= 0
    turned = replace(sections, tangents=np.where(forward, axes, -axes))
    return turned.only(np.isfinite(axes[0]))


def _sample_scalars(scalars: Mapping[str, Image], positions: Array) -> dict[str, Array]:
    """Each scalar at positions (3, n). Images with the same voxels are sampled in one pass."""
    values: dict[str, Array] = {}
    known = {name: np.isfinite(image.data) for name, image in scalars.items()}
    for name, image in scalars.items():
        if name not in values:
            alike = [
                other
                for other in scalars
                if np.array_equal(scalars[other].affine, image.affine)
                and np.array_equal(known[other], known[name])
            ]
            stack = np.moveaxis(np.stack([scalars[other].data for other in alike]), 0, -1)
            sampler = Sampler(Image(stack, image.affine), around=positions)
            values.update(zip(alike, sampler(positions), strict=True))
    return {name: values[name] for name in scalars}


def _sample_directions(directions: Image, positions: Array) -> Array:
    """Unit axes (3, n) at positions (3, n), from an image of directions or of tensors."""
    data = directions.data
    if data.shape[3] == 3:
        # A direction's sign is arbitrary, so interpolate v vᵀ, which has none.
        rows, columns = np.triu_indices(3)
        data = data[..., rows] * data[..., columns]
    return principal_axes(Sampler(Image(data, directions.affine), around=positions)(positions))


def principal_axes(components: Array) -> Array:
    """The principal axes (3, n) of tensors (6, n); NaN for a tensor that is missing or zero."""
    known = components[0] + components[3] + components[5] > 0
    tensors = components[:, known].T
    axes = np.full((3, len(known)), np.nan, np.float32)
    axes[:, known] = eigenvector(tensors, eigenvalues(tensors)[:, 0]).T
    return axes
