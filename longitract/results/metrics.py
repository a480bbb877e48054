"""The measures along a tract: their columns, names and units."""

from longitract.core.profile import DIFFUSIVITIES, FFDD_SUFFIX

MAIN_METRIC = "fa_ffdd"
SCALARS = ("fa", *DIFFUSIVITIES)
# What every scan gives, in the order in which they are offered.
METRICS = (*(name + FFDD_SUFFIX for name in SCALARS), "ffd", *SCALARS)


def metric_name(metric: str) -> str:
    """A column's name as the papers write it: `fa_ffdd` is FA-FFDD. A user's map keeps its own."""
    scalar = metric.removesuffix(FFDD_SUFFIX)
    name = scalar.upper() if scalar in ("ffd", "qa", *SCALARS) else scalar
    return name if scalar == metric else f"{name}-FFDD"


def is_diffusivity(metric: str) -> bool:
    """Whether a metric is in mm²/s."""
    return metric.removesuffix(FFDD_SUFFIX) in DIFFUSIVITIES


def with_unit(metric: str) -> str:
    """A metric's name, and its unit if it has one."""
    return metric_name(metric) + " (mm²/s)" * is_diffusivity(metric)
