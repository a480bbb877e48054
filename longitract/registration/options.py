"""The choices that series registration offers."""

from enum import StrEnum
from typing import TypeVar

from longitract.core.errors import InputError

Choice = TypeVar("Choice", bound=StrEnum)


class Method(StrEnum):
    """The three methods of Prajapati et al."""

    TRANSITIVE = "transitive"
    PAIRWISE_IC = "pairwise-ic"
    PAIRWISE = "pairwise"


class Metric(StrEnum):
    """How alike two scans are. The last two also compare different contrasts."""

    ROBUST = "robust-correlation"
    CORRELATION = "correlation"
    MEAN_SQUARED = "mean-squared-difference"
    CORRELATION_RATIO = "correlation-ratio"
    MUTUAL_INFORMATION = "mutual-information"

    @property
    def crosses_contrasts(self) -> bool:
        """Whether it rests on a histogram, and so needs no like intensities."""
        return self in (Metric.CORRELATION_RATIO, Metric.MUTUAL_INFORMATION)


class Space(StrEnum):
    """Where registered scans are put: on the first scan, or at the mean pose of all."""

    BASELINE = "baseline"
    MID = "mid"


def choose(options: type[Choice], name: str) -> Choice:
    """The option of this name."""
    try:
        return options(name)
    except ValueError:
        kind = options.__name__.lower()
        raise InputError(f"{name}: is not a {kind}. Choose from {', '.join(options)}.") from None
