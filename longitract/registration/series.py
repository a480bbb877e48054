"""Rigid registration of one person's scans, by the three methods of Prajapati et al."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import permutations
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from longitract.core.arrays import Array
from longitract.core.image import Grid, Image
from longitract.core.progress import Event, Progress, silent
from longitract.core.rigid import Rigid
from longitract.registration.foreground import Head, Scan
from longitract.registration.methods import MOST_STEPS, between, iterate
from longitract.registration.options import Method, Metric, Space, choose
from longitract.registration.poses import (
    mean_discrepancy,
    mid_space,
    pair_discrepancy,
    pointwise_discrepancy,
)
from longitract.registration.prepared import Prepared, prepare
from longitract.registration.quality import Judge, PairQuality, doubtful_scans, warn_of_doubtful
from longitract.registration.start import starting_poses

_TOTAL_STEPS = sum(MOST_STEPS.values()) + 1
# While the scans move, eta is averaged over every so many of a head's points.
_LIVE_STRIDE = 31
_CHUNK_VALUES = 50_000


@dataclass(frozen=True, eq=False)
class SeriesRegistration:
    """`transforms[i][j]` maps a RAS point of scan i to the same anatomy in scan j.

    `eta_mm` is NaN for two scans. `head_points` are points through each scan's mask. For the
    pairwise methods, `scan_to_mid` follows each scan's registration to the first.
    """

    method: str
    metric: str
    names: Sequence[str]
    transforms: Sequence[Sequence[Rigid]]
    scan_to_mid: Sequence[Rigid]
    eta_mm: float
    quality: PairQuality
    pair_uncertainty_mm: Array
    masks: Sequence[Image]
    head_points: Sequence[Array]

    @property
    def matrices(self) -> Array:
        """The transforms as one array (scan, scan, 4, 4)."""
        return np.array([[transform.matrix for transform in row] for row in self.transforms])

    @property
    def similarity(self) -> float:
        """The paper's C: the mean over the ordered pairs that overlap."""
        return _known(self.quality.similarity, np.mean)

    @property
    def uncertainty_mm(self) -> Array:
        """For each scan, the median standard error of its transforms to the other scans."""
        rows = enumerate(self.pair_uncertainty_mm)
        return np.array([_known(np.delete(row, scan), _median) for scan, row in rows])

    @property
    def doubtful(self) -> list[int]:
        """The positions of the scans that do not match the rest."""
        return doubtful_scans(self.quality)

    def scan_to(self, space: str) -> list[Rigid]:
        """Each scan's motion into the `baseline` or `mid` space."""
        if choose(Space, space) is Space.MID:
            return list(self.scan_to_mid)
        return [transform.inverse() for transform in self.transforms[0]]

    def discrepancy_map(self, grid: Grid, scan_to_grid: Rigid | None = None) -> Image:
        """The first scan's pointwise discrepancy in mm, NaN outside its mask.

        `grid` lies in the first scan's space, or where `scan_to_grid` takes that scan.
        """
        points = (scan_to_grid or Rigid()).inverse().apply(grid.centres().reshape(-1, 3))
        inside, matrices = np.flatnonzero(self.masks[0].nearest(points)), self.matrices
        eta = np.full(len(points), np.nan, np.float32)
        for chunk in np.array_split(inside, 1 + len(inside) * len(matrices) // _CHUNK_VALUES):
            eta[chunk] = pointwise_discrepancy(matrices, 0, points[chunk])
        return Image(eta.reshape(grid.shape), grid.affine, "discrepancy")

    def pairs(self) -> list[dict[str, Any]]:
        """One row for each ordered pair. `from` and `to` are positions in the series, from 0."""
        matrices, rows = self.matrices, []
        for i, j in permutations(range(len(matrices)), 2):
            motion, points = self.transforms[i][j], self.head_points[i]
            centre = points.mean(axis=0)
            rows.append(
                {
                    "from": i,
                    "to": j,
                    "rotation_deg": motion.angle_degrees,
                    "shift_mm": float(np.linalg.norm(motion.apply(centre) - centre)),
                    "similarity": float(self.quality.similarity[i, j]),
                    "edge_agreement": float(self.quality.agreement[i, j]),
                    "overlap": float(self.quality.overlap[i, j]),
                    "uncertainty_mm": float(self.pair_uncertainty_mm[i, j]),
                    "eta_mm": pair_discrepancy(matrices, i, j, points[:: 1 + len(matrices) // 5]),
                }
            )
        return rows

    def summary(self) -> dict[str, Any]:
        """The result in JSON's types."""
        return {
            "method": self.method,
            "metric": self.metric,
            "scans": list(self.names),
            "similarity": _number(self.similarity),
            "eta_mm": _number(self.eta_mm),
            "transforms": self.matrices.tolist(),
            "scan_to_mid": [pose.matrix.tolist() for pose in self.scan_to_mid],
            "uncertainty_mm": [_number(value) for value in self.uncertainty_mm],
            "doubtful": self.doubtful,
            "pairs": [{key: _number(value) for key, value in row.items()} for row in self.pairs()],
        }


def register_series(
    scans: Sequence[Scan],
    *,
    method: str = Method.TRANSITIVE,
    metric: str = Metric.ROBUST,
    masks: Sequence[Image | None] | None = None,
    progress: Progress = silent,
) -> SeriesRegistration:
    """Register two or more scans of one head. A scan that does not match is named in a warning.

    `masks` limits each scan to its voxels above zero; None stands for the scan's foreground.
    Events carry `method`, `iteration`, `similarity`, `eta_mm` and `poses` (scan to first scan).
    """
    results = compare_methods(
        scans, methods=[method], metric=metric, masks=masks, progress=progress
    )
    return results[method]


def compare_methods(
    scans: Sequence[Scan],
    *,
    methods: Sequence[str] = tuple(Method),
    metric: str = Metric.ROBUST,
    masks: Sequence[Image | None] | None = None,
    progress: Progress = silent,
) -> dict[str, SeriesRegistration]:
    """Register by each method from one preparation. Warnings concern the first of `methods`."""
    chosen = [choose(Method, method) for method in methods]
    # The products are too small for the linear algebra library's own threads to pay.
    with threadpool_limits(1, user_api="blas"):
        progress(Event("Finding the heads", 0, len(scans)))
        series = prepare(scans, masks, choose(Metric, metric))
        for placed, start in enumerate(starting_poses(series), 2):  # noqa: B007
            progress(Event("Finding the heads", placed, len(scans)))
        judge = Judge(series)
        results = {str(method): _run(series, method, start, judge, progress) for method in chosen}
    warn_of_doubtful([scan.name for scan in scans], results[chosen[0]].quality)
    return results


def _run(
    series: Prepared, method: Method, start: Sequence[Rigid], judge: Judge, progress: Progress
) -> SeriesRegistration:
    given = np.ix_(series.place, series.place)
    heads = [series.heads[place] for place in series.place]
    few_points = [head.points[::_LIVE_STRIDE] for head in heads]

    def report(done: int, iteration: int, matrices: Array, figures: Mapping[str, float]) -> None:
        details = {
            "method": str(method),
            "iteration": iteration,
            **{name: _number(value) for name, value in figures.items()},
            "poses": matrices[:, 0].tolist(),
        }
        progress(Event(f"Registering ({method})", done, _TOTAL_STEPS, details))

    unmoved = between([Rigid() for _ in heads])
    report(0, 0, unmoved, {"similarity": np.nan, "eta_mm": mean_discrepancy(unmoved, few_points)})
    for iteration, estimate in enumerate(iterate(series, method, start), 1):
        matrices = estimate.transforms[given]
        figures = {
            "similarity": estimate.similarity,
            "eta_mm": mean_discrepancy(matrices, few_points),
            "width_mm": series.widths_mm[estimate.stage],
        }
        report(iteration, iteration, matrices, figures)
    quality, errors = judge(estimate.transforms), estimate.uncertainty_mm()[given]
    result = _result(method, series.metric, heads, matrices, quality, errors)
    figures |= {"similarity": result.similarity, "eta_mm": result.eta_mm}
    report(_TOTAL_STEPS, iteration + 1, matrices, figures)
    return result


def _result(
    method: Method,
    metric: Metric,
    heads: Sequence[Head],
    matrices: Array,
    quality: PairQuality,
    errors_mm: Array,
) -> SeriesRegistration:
    transforms = [[Rigid(matrix) for matrix in row] for row in matrices]
    points = [head.points for head in heads]
    return SeriesRegistration(
        method=str(method),
        metric=str(metric),
        names=[head.name for head in heads],
        transforms=transforms,
        scan_to_mid=mid_space(transforms[0], [head.centre for head in heads])[0],
        eta_mm=mean_discrepancy(matrices, [own[:: 1 + len(heads) // 5] for own in points]),
        quality=quality,
        pair_uncertainty_mm=errors_mm,
        masks=[head.mask for head in heads],
        head_points=points,
    )


def _known(values: Array, average: Any) -> float:
    known = values[np.isfinite(values)]
    return float(average(known)) if len(known) else np.nan


def _median(values: Array) -> float:
    """numpy's own imports numpy.ma on first use, which takes as long as several iterations."""
    ranked = np.sort(values)
    return float(ranked[len(ranked) // 2] + ranked[(len(ranked) - 1) // 2]) / 2


def _number(value: float) -> float | None:
    if isinstance(value, int):
        return value
    return float(value) if np.isfinite(value) else None
