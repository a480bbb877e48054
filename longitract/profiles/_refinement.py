"""The most probable smooth warp of each profile, given how the reference's people vary.

Fast marching weighs every node's mismatch alike, though most of it is the person's own tissue and
is shared by neighbouring nodes. Here a warp is a few sines under a normal prior. What it leaves of
each landmark is split into cosines, and each counts by the inverse of its variance among people.

Landmarks are named arrays (row, node, 1 or 3). A `WarpModel` here has a first axis of rows too.
"""

from collections.abc import Callable, Mapping

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import softmax

from longitract.core.arrays import Array, lengths
from longitract.core.norm import GUIDE, LANDMARKS, Landmark, WarpModel
from longitract.core.threads import thread_map
from longitract.profiles._waves import as_cosines, cosine_basis, paths_of, sine_basis, slides_of
from longitract.profiles.marching import STIFFNESS
from longitract.profiles.sampling import known_mean, ratio, sample

_SLOPE_WIDTH = 0.015
# A lesion may lie anywhere, with these Gaussian widths, and this SD as a share of the level.
_LESION_WIDTHS = (0.025, 0.05, 0.1)
_LESION_SD = 0.2
_LESION_ODDS, _LESION_PASSES = 0.3, 2
# Real profiles are often steeper than their mean, so whole steps would overshoot and swing.
_STEPS, _STEP_SHARE = 7, 0.5
_BATCH = 32


def refine_warps(
    scans: Mapping[str, Array], model: WarpModel, paths: Array, stiffness: float
) -> Array:
    """Better `paths` (row, node), by Gauss-Newton. The default `stiffness` is the learnt one."""
    model = WarpModel(model.landmarks, model.slide_sd * STIFFNESS / stiffness)
    slides = slides_of(paths, model.slide_sd.shape[1])
    for _ in range(_STEPS):
        slides += _STEP_SHARE * (fit_step(scans, model, slides)[0] - slides)
    return paths_of(slides, paths.shape[1])


def model_rows(model: WarpModel, rows: Array | int | None) -> WarpModel:
    """The model indexed along its first axis; None adds that axis."""
    landmarks = {
        name: Landmark(one.mean[rows], one.node_sd[rows], one.cosine_sd[rows])
        for name, one in model.landmarks.items()
    }
    return WarpModel(landmarks, model.slide_sd[rows])


def fit_step(scans: Mapping[str, Array], model: WarpModel, slides: Array) -> tuple[Array, Array]:
    """One Gauss-Newton step: the new slides, and their covariance."""

    def step(first: int) -> tuple[Array, Array]:
        rows = np.arange(first, min(first + _BATCH, len(slides)))
        own = {name: values[rows] for name, values in scans.items()}
        return _batch_step(own, model_rows(model, rows), slides[rows])

    better, covariance = zip(*thread_map(step, range(0, len(slides), _BATCH)), strict=True)
    return np.concatenate(better), np.concatenate(covariance)


def _batch_step(scans: Mapping[str, Array], model: WarpModel, slides: Array) -> tuple[Array, Array]:
    """The step of a few rows, with the likely lesion of each scalar landmark taken out first.

    A warp that explained a lesion away would hide it, and misplace every other metric there.
    """
    rows, sines = slides.shape
    nodes = scans[GUIDE].shape[1]
    paths, bumps = paths_of(slides, nodes), _lesions(nodes)
    precision = np.eye(sines) / model.slide_sd[:, None] ** 2
    pull, suspects = np.zeros((rows, sines, 1)), []
    for name in (name for name in LANDMARKS if name in model.landmarks and name in scans):
        one = model.landmarks[name]
        cosines = one.cosine_sd.shape[1]
        residual, slopes = linearised(scans[name], one.mean, paths, sines)
        wanted = slopes @ slides[:, None, :, None] - residual[..., None]
        waves = as_cosines([wanted, slopes, _freedoms(one.mean)], one.node_sd, cosines)
        waves = (waves / one.cosine_sd[..., None, None]).reshape(rows, -1, waves.shape[3])
        free = waves[..., 1 + sines :]
        without_free = _projection(free)
        waves = without_free(waves[..., : 1 + sines])
        wanted, slopes = waves[..., :1], waves[..., 1:]
        precision += slopes.mT @ slopes
        pull += slopes.mT @ wanted
        if residual.shape[2] == 1:
            lesions = (cosine_basis(nodes, cosines) / one.node_sd[:, None]) @ bumps
            lesions /= one.cosine_sd[..., None]
            suspects.append((wanted, slopes, lesions, without_free(lesions)))
    covariance = np.linalg.inv(precision)
    # A lesion in FFD is in its FFDD too, and is clearer there, so that goes first.
    for wanted, slopes, lesions, seen in _LESION_PASSES * suspects[::-1]:
        overlap = slopes.mT @ seen
        evidence = (wanted - slopes @ covariance @ pull).mT @ lesions
        weight = (seen * lesions).sum(axis=1) - (overlap * (covariance @ overlap)).sum(axis=1)
        depths = _expected_depths(evidence[:, 0], weight)[..., None]
        pull -= overlap @ depths
        wanted -= seen @ depths
    return (covariance @ pull)[..., 0], covariance


def linearised(values: Array, mean: Array, paths: Array, sines: int) -> tuple[Array, Array]:
    """The residual (row, node, channel) as a share of the level, and its slope by each slide.

    The slope is the mean's. The profile's own would let the warp seek out its noise.
    """
    nodes = paths.shape[1]
    level = known_mean(lengths(mean), axis=1)[:, None, None]
    slope = gaussian_filter1d(np.nan_to_num(np.gradient(mean, axis=1)), _SLOPE_WIDTH * nodes, 1)
    slope = ratio(slope, level) / np.maximum(np.gradient(paths, axis=1), 0.5)[..., None]
    slopes = slope[..., None] * sine_basis(nodes, sines)[:, None]
    return ratio(sample(values, paths) - mean, level), slopes


def _expected_depths(evidence: Array, weight: Array) -> Array:
    """Each possible lesion's depth times its probability, against the others and against none."""
    precision = np.maximum(weight, 0) + _LESION_SD**-2
    log_odds = (evidence**2 / precision - np.log(precision * _LESION_SD**2)) / 2
    log_odds += np.log(_LESION_ODDS / evidence.shape[1])
    chances = softmax(np.pad(log_odds, ((0, 0), (1, 0))), axis=1)[:, 1:]
    return np.asarray(chances * evidence / precision)


def _freedoms(mean: Array) -> Array:
    """Changes (row, node, channel, change) that say nothing of the warp: a gain, or a turn."""
    if mean.shape[2] == 3:
        return np.cross(mean[:, :, None], np.eye(3))
    return ratio(mean, known_mean(np.abs(mean), axis=1)[:, None])[..., None]


def _projection(free: Array) -> Callable[[Array], Array]:
    """What takes the columns of `free` (row, value, column) out of other columns."""
    inverse = np.linalg.solve(free.mT @ free + np.eye(free.shape[2]), free.mT)
    return lambda columns: columns - free @ (inverse @ columns)


def _lesions(nodes: int) -> Array:
    """Bumps (node, lesion) of each width, half a width apart."""
    places = np.linspace(0, 1, nodes)[:, None]
    offsets = [(places - np.linspace(0, 1, round(2 / w) + 1)) / w for w in _LESION_WIDTHS]
    return np.asarray(np.exp(-0.5 * np.hstack(offsets) ** 2))
