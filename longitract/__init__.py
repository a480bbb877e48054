"""LongiTract: follow the brain's white matter over time."""

from longitract.core.version import VERSION

__version__ = VERSION
