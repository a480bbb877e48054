"""How well each pair of scans matches after registration, and warnings for those that do not."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from longitract.core.arrays import Array
from longitract.core.notices import warn
from longitract.core.rigid import Rigid
from longitract.registration.agreement import edge_agreement
from longitract.registration.options import Metric
from longitract.registration.pair import pair_term
from longitract.registration.prepared import COARSE, FINE, FOLDS, Prepared

# Edge agreements between those of different heads and of one head under opposite distortions.
_SAME_HEAD = 0.32
_SAME_HEAD_ACROSS_CONTRASTS = 0.24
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
    least_agreement: float


class Judge:
    """Measures any transforms of a series on the same points, so that methods compare fairly."""

    def __init__(self, series: Prepared) -> None:
        self._series = series
        self._points = [series.own_points(scan, FINE, _POINTS) for scan in range(len(series.heads))]

    def __call__(self, transforms: Array) -> PairQuality:
        series, count = self._series, len(self._points)
        figures = np.full((3, count, count), np.nan)
        for i, points in enumerate(self._points):
            frame = series.own_frame(i)
            a, a_folds, outline = (
                series.sample(i, s, points, frame) for s in (FINE, FOLDS, COARSE)
            )
            for j in set(range(count)) - {i}:
                pose = Rigid(transforms[i, j]) @ frame
                b, b_folds = (series.sample(j, stage, points, pose) for stage in (FINE, FOLDS))
                figures[:, i, j] = (
                    pair_term(a, b, points, series.metric, directed=True).similarity,
                    edge_agreement(a_folds, b_folds, outline, points),
                    a.weight @ (b.weight > 0) / (a.weight.sum() + 1e-9),
                )
        cross_contrast = series.metric in (Metric.CORRELATION_RATIO, Metric.MUTUAL_INFORMATION)
        least = _SAME_HEAD_ACROSS_CONTRASTS if cross_contrast else _SAME_HEAD
        similarity, agreement, overlap = figures[:, series.place][:, :, series.place]
        return PairQuality(similarity, agreement, overlap, least)


def doubtful_scans(quality: PairQuality) -> list[int]:
    """The scans outside the largest set linked by matching pairs (of equal sets, the earliest)."""
    agreement = (quality.agreement + quality.agreement.T) / 2
    overlap = np.fmax(quality.overlap, quality.overlap.T)
    linked = (agreement >= quality.least_agreement) & (overlap >= _LEAST_OVERLAP)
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
                f"one head gives {quality.least_agreement:.2f} or more)"
            )
        warn(
            f"{names[scan]}: {finding}. It may be another person's head, or it did not register. "
            "Check the file; for another contrast, such as T1, use the metric mutual-information."
        )
