"""How well each pair of scans matches after registration, and warnings for those that do not."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import permutations

import numpy as np

from longitract.core.arrays import Array
from longitract.core.notices import warn
from longitract.core.rigid import Rigid
from longitract.registration.agreement import edge_agreement
from longitract.registration.pair import pair_term
from longitract.registration.prepared import FINE, Prepared

SAME_HEAD_AGREEMENT = 0.25
_LEAST_OVERLAP = 0.15
_POINTS = 3000


@dataclass(frozen=True, eq=False)
class PairQuality:
    """Figures (scan, scan) for each transform, measured in the first scan's head.

    `overlap` is the share of that head that the other scan covers. The diagonal is NaN.
    """

    similarity: Array
    agreement: Array
    overlap: Array


class Judge:
    """Measures any transforms of a series on the same points, so that methods compare fairly."""

    def __init__(self, series: Prepared) -> None:
        self._series = series
        self._points = [series.own_points(scan, FINE, _POINTS) for scan in range(len(series.heads))]

    def __call__(self, transforms: Array) -> PairQuality:
        series, levels = self._series, self._series.levels[FINE]
        figures = np.full((3, len(levels), len(levels)), np.nan)
        own = [levels[i].sample(p.mm, series.own_frame(i)) for i, p in enumerate(self._points)]
        for i, j in permutations(range(len(levels)), 2):
            a, points = own[i], self._points[i]
            b = levels[j].sample(points.mm, Rigid(transforms[i, j]) @ series.own_frame(i))
            similarity = pair_term(a, b, points, series.metric, directed=True).similarity
            overlap = a.weight @ (b.weight > 0) / (a.weight.sum() + 1e-9)
            figures[:, i, j] = similarity, edge_agreement(a, b), overlap
        return PairQuality(*figures[:, series.place][:, :, series.place])


def doubtful_scans(quality: PairQuality) -> list[int]:
    """The scans outside the largest set linked by matching pairs (of equal sets, the earliest)."""
    agreement = (quality.agreement + quality.agreement.T) / 2
    overlap = np.fmax(quality.overlap, quality.overlap.T)
    linked = (agreement >= SAME_HEAD_AGREEMENT) & (overlap >= _LEAST_OVERLAP)
    linked |= np.eye(len(linked), dtype=bool)
    for _ in range(len(linked).bit_length()):
        linked = linked @ linked
    return np.flatnonzero(~linked[linked.sum(axis=1).argmax()]).tolist()


def warn_of_doubtful(names: Sequence[str], quality: PairQuality) -> None:
    """Name each scan that does not match the rest."""
    doubtful = doubtful_scans(quality)
    rest = [scan for scan in range(len(names)) if scan not in doubtful]
    others = names[rest[0]] if len(rest) == 1 else "the other scans"
    for scan in doubtful:
        if (
            not np.fmax(quality.overlap[scan, rest], quality.overlap[rest, scan]).max()
            >= _LEAST_OVERLAP
        ):
            finding = f"has too little in common with {others}"
        else:
            best = np.nan_to_num(
                (quality.agreement[scan, rest] + quality.agreement[rest, scan]) / 2
            ).max()
            finding = (
                f"does not match {others} after registration (edge agreement {best:.2f}; "
                f"one head gives {SAME_HEAD_AGREEMENT:.2f} or more)"
            )
        warn(
            f"{names[scan]}: {finding}. It may be another person's head, or it did not register. "
            "Check the file; for another contrast, such as T1, use the metric mutual-information."
        )
