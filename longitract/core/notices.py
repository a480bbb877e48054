"""Warnings that reach both the user and the JSON record of the result they concern."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Listener = Callable[[str], None]

_listener: ContextVar[Listener | None] = ContextVar("warning_listener", default=None)


class LongiTractWarning(UserWarning):
    """Something the user should know before trusting a result."""


def warn(message: str) -> None:
    """Tell the current listener, or issue a Python warning when there is none."""
    _deliver(_listener.get(), message)


@contextmanager
def send_warnings(listener: Listener) -> Iterator[None]:
    """Hand the block's warnings to `listener`, and to nobody else."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


@contextmanager
def collect_warnings(*, forward: bool = True) -> Iterator[list[str]]:
    """List the block's distinct warnings; with `forward` they also travel on as usual."""
    outer = _listener.get()
    collected: list[str] = []

    def collect(message: str) -> None:
        if message not in collected:
            collected.append(message)
            if forward:
                _deliver(outer, message)

    with send_warnings(collect):
        yield collected


def _deliver(listener: Listener | None, message: str) -> None:
    if listener is None:
        warnings.warn(message, LongiTractWarning, stacklevel=3)
    else:
        listener(message)
