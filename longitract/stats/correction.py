"""p corrected along one tract, and over everything that was tested in one person."""

from collections.abc import Sequence

import numpy as np

from longitract.core.arrays import Array
from longitract.stats.calibration import exceedance
from longitract.stats.scans import Scans
from longitract.stats.scoring import Score
from longitract.stats.spread import prediction_p


def along_tract(score: Score, scans: Scans, own_row: Array) -> Array:
    """p_fwe (scan, node). `own_row` is each person's row in the peaks, or -1 if not a control."""
    p = np.full(score.deviate.shape, np.nan)
    scan_row = own_row[scans.person]
    for row in np.unique(own_row):
        p[scan_row == row] = exceedance(score.deviate[scan_row == row], _without(score.peaks, row))
    if score.spread is None:
        return p
    return np.maximum(p, prediction_p(score.deviate, score.spread.count))


def over_person(
    scores: Sequence[Score], p_fwe: Sequence[Array], scans: Scans, own_row: Array
) -> list[Array]:
    """p_person for each score: corrected over the person's tracts, metrics, visits and kinds.

    Each control gives one peak, the largest over the same tests and as many visits.
    """
    tested = np.array([np.isfinite(p).any(axis=1) for p in p_fwe])
    controls, visits = np.max([score.peaks.shape for score in scores], axis=0)
    peaks = np.full((len(scores), controls, visits), np.nan)
    for place, score in zip(peaks, scores, strict=True):
        place[: len(score.peaks), : score.peaks.shape[1]] = score.peaks
    result = [np.full(p.shape, np.nan) for p in p_fwe]
    bounds = np.searchsorted(scans.person, np.arange(len(own_row) + 1))
    for row, start, stop in zip(own_row, bounds[:-1], bounds[1:], strict=True):
        own = np.flatnonzero(tested[:, start:stop].any(axis=1)).tolist()
        if not own:
            continue
        theirs = _without(peaks[own, :, : stop - start].swapaxes(0, 1), row)
        counts = np.isfinite(theirs).sum(axis=(1, 2))
        if not counts.any():
            continue
        chances = max(1.0, tested[:, start:stop].sum() / counts[counts > 0].mean())
        deviates = [scores[test].deviate[start:stop] for test in own]
        largest = np.fmax.reduce(theirs, axis=(1, 2))[:, None]
        p = exceedance(np.hstack(deviates), largest, chances=chances)
        edges = np.cumsum([rows.shape[1] for rows in deviates])[:-1]
        for test, part in zip(own, np.hsplit(p, edges), strict=True):
            result[test][start:stop] = np.maximum(part, p_fwe[test][start:stop])
    return result


def _without(peaks: Array, row: int) -> Array:
    return peaks if row < 0 else np.delete(peaks, row, axis=0)
