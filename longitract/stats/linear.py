"""A t-test of one effect at every node, with nuisance terms, missing values and permutations.

It is ours because nilearn's `permuted_ols` cannot leave out a person at some nodes only.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import stdtr, stdtrit

from longitract.core.arrays import Array
from longitract.profiles.sampling import known_mean, ratio

PERMUTATIONS = 5000
SEED = 0

_CONFIDENCE = 0.95
# Residuals below this share of the values' sum of squares are rounding.
_ROUNDING = 1e-12
# Up to this many people, many random orders repeat, and each is solved only once.
_FEW_PEOPLE = 16


@dataclass(frozen=True, eq=False)
class Effect:
    """An effect at each node with its 95% interval, in the values' unit and as Hedges' g."""

    difference: Array
    difference_low: Array
    difference_high: Array
    g: Array
    g_low: Array
    g_high: Array
    t: Array
    p: Array
    p_fdr: Array
    p_fwe: Array


def fit_effect(values: Array, effect: Array, nuisance: Array, *, permutations: int) -> Effect:
    """Fit values (person, node) = b effect + nuisance (person, term), and test b = 0.

    With nuisance terms, p_fwe compares |t| with the largest along the tract when the part of the
    effect that they do not explain is shuffled among the people. With none, signs are flipped.
    """
    present = np.isfinite(values).any(axis=1)
    values, effect, nuisance = values[present], effect[present], nuisance[present]
    model = _Model.without(nuisance, values)
    slope, information, residual = (part[0] for part in model.fit(effect[None]))
    sd = np.sqrt(residual / model.freedom)
    error = sd / np.sqrt(information)
    t = slope / error
    p = 2 * stdtr(model.freedom, -np.abs(t))
    margin = stdtrit(model.freedom, (1 + _CONFIDENCE) / 2)
    g = slope / sd * (1 - 3 / (4 * model.freedom - 1))
    g_margin = margin * np.sqrt(1 / information + g**2 / (2 * model.freedom))
    p_fwe = np.full(len(t), np.nan)
    if permutations and np.isfinite(t).any():
        basis = _basis(nuisance)
        free = np.round(effect - basis @ (basis.T @ effect), 12)
        draws, repeats = _draws(free.tobytes(), bool(nuisance.shape[1]), permutations)
        largest = model.largest_t(draws, np.isfinite(t))
        passed = repeats @ (largest[:, None] >= np.abs(t) * (1 - 1e-9))
        p_fwe = np.where(np.isfinite(t), (1 + passed) / (1 + permutations), np.nan)
    low, high = slope - margin * error, slope + margin * error
    return Effect(slope, low, high, g, g - g_margin, g + g_margin, t, p, fdr(p), p_fwe)


def fdr(p: Array) -> Array:
    """Benjamini and Hochberg's adjusted p over the values that are not missing.

    Importing scipy.stats for this would take longer than the rest of a small analysis.
    """
    known = np.flatnonzero(np.isfinite(p))
    order = known[np.argsort(p[known])[::-1]]
    adjusted = np.full(len(p), np.nan)
    adjusted[order] = np.minimum.accumulate(p[order] * len(order) / np.arange(len(order), 0, -1))
    return adjusted


@dataclass(frozen=True, eq=False)
class _Model:
    """The values with the nuisance removed, for each `pattern` of people that the nodes have."""

    residuals: Array
    masks: Array
    bases: Array
    pattern: Array
    freedom: Array
    floor: Array

    @classmethod
    def without(cls, nuisance: Array, values: Array) -> "_Model":
        known = np.isfinite(values)
        masks, pattern = np.unique(known, axis=1, return_inverse=True)
        pattern = pattern.ravel()
        bases = np.zeros((len(values), masks.shape[1], nuisance.shape[1]))
        residuals = np.where(known, values, 0)
        floor = _ROUNDING * (residuals**2).sum(axis=0)
        for index, mask in enumerate(masks.T):
            basis = bases[:, index] = _basis(nuisance * mask[:, None])
            nodes = pattern == index
            residuals[:, nodes] -= basis @ (basis.T @ residuals[:, nodes])
        rank = np.round((bases**2).sum(axis=(0, 2)))
        freedom = (masks.sum(axis=0) - rank - 1)[pattern]
        freedom = np.where(freedom > 0, freedom, np.nan)
        return cls(residuals, masks.astype(float), bases, pattern, freedom, floor)

    def fit(self, effects: Array) -> tuple[Array, Array, Array]:
        """For effects (draw, person): the slope, the effect's free sum of squares, and the RSS."""
        squares = effects**2 @ self.masks
        free = squares - (np.tensordot(effects, self.bases, 1) ** 2).sum(axis=2)
        information = np.where(free > 1e-9 * squares, free, np.nan)[:, self.pattern]
        slope = effects @ self.residuals / information
        residual = (self.residuals**2).sum(axis=0) - slope**2 * information
        return slope, information, np.where(residual > self.floor, residual, np.nan)

    def largest_t(self, effects: Array, nodes: Array) -> Array:
        """The largest |t| over the chosen nodes, for each draw."""
        slope, information, residual = self.fit(effects)
        squared = slope**2 * information * self.freedom / residual
        return np.sqrt(np.fmax.reduce(squared[:, nodes], axis=1))


def _basis(terms: Array) -> Array:
    """Orthonormal columns that span the terms, and zero columns for those that are redundant."""
    basis = np.zeros(terms.shape)
    if terms.size:
        scaled = np.nan_to_num(ratio(terms, np.sqrt(known_mean(terms**2))))
        left, sizes, _ = np.linalg.svd(scaled, full_matrices=False)
        basis[:, : len(sizes)] = left * (sizes > 1e-9 * sizes[0])
    return basis


@lru_cache(maxsize=4)
def _draws(effect: bytes, shuffle: bool, count: int) -> tuple[Array, Array]:
    """Random effects (draw, person), and how often each was drawn."""
    rng = np.random.default_rng(SEED)
    draws = np.tile(np.frombuffer(effect), (count, 1))
    draws = rng.permuted(draws, axis=1) if shuffle else draws * rng.choice([-1, 1], draws.shape)
    if draws.shape[1] > _FEW_PEOPLE:
        return draws, np.ones(count)
    return np.unique(draws, axis=0, return_counts=True)
