"""Spreading array work over the cores. Results never depend on the number of threads."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

# The kernels are limited by memory bandwidth, so more threads than this add only memory.
_MOST_THREADS = 8

_limit: ContextVar[int | None] = ContextVar("thread_limit", default=None)


def core_count() -> int:
    """The cores this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def thread_count() -> int:
    """How many threads the current work may use."""
    return _limit.get() or min(core_count(), _MOST_THREADS)


@contextmanager
def limit_threads(count: int) -> Iterator[None]:
    """Let the block use `count` threads."""
    token = _limit.set(max(1, count))
    try:
        yield
    finally:
        _limit.reset(token)


def thread_map(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """Yield `function(item)` in order. Report progress in the loop over this, not in `function`.

    Calls nested inside `function` run on its own thread.
    """
    work = list(items)
    workers = min(thread_count(), len(work))
    if workers < 2:
        yield from map(function, work)
        return

    def alone(item: Item) -> Result:
        with limit_threads(1):
            return function(item)

    pool = ThreadPoolExecutor(workers)
    try:
        futures = [pool.submit(copy_context().run, alone, item) for item in work][::-1]
        while futures:
            yield futures.pop().result()
    finally:
        pool.shutdown(cancel_futures=True)
