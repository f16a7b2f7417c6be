"""Runs a function over parts or partitions, within a memory budget."""

import threading
from collections.abc import Callable, Iterator, Sequence, Sized
from concurrent.futures import CancelledError, ThreadPoolExecutor, as_completed
from contextlib import ExitStack
from typing import TypeVar

from _ivflow.config.execution import Execution, size_in_bytes
from _ivflow.limits import memory_and_cores

T = TypeVar("T")
R = TypeVar("R")

_WORKING_FRACTION = 0.6  # of the limit; the rest is for the libraries, and for what allocators hold back
_LEAST_BYTES_PER_WORKER = 800_000_000
_MOST_THREADS = 8  # more gain little, as polars and DuckDB start threads of their own

_worker = threading.local()


def checkpoint() -> None:
    """Long work calls this between pieces, so that it ends soon after Ctrl-C or a failure elsewhere."""
    if (stop := getattr(_worker, "stop", None)) and stop.is_set():
        raise CancelledError


def memory_limit(settings: Execution) -> int:
    return size_in_bytes(settings.memory_limit) if settings.memory_limit else memory_and_cores()[0] // 2


class Engine(ExitStack):
    """Maps a function over items in threads, which run in parallel as NumPy, polars and DuckDB free the GIL.

    Functions and items must be picklable, and may run twice, since a subclass sends them to a cluster.
    """

    def __init__(self, settings: Execution, progress: Callable[[str, int, int], None]) -> None:
        super().__init__()
        limit, cores = memory_limit(settings), memory_and_cores()[1]
        self.workers = settings.workers or max(min(cores, _MOST_THREADS, limit // _LEAST_BYTES_PER_WORKER), 1)
        self.budget = max(int(limit * _WORKING_FRACTION / (1 if settings.address else self.workers)), 1)
        """The bytes that one call may use."""
        self._progress = progress

    def map(self, what: str, function: Callable[[T], R], items: Sequence[T]) -> list[R]:
        """The results in the order of `items`. `what` names the step in the progress line."""
        results: dict[int, R] = {}
        if items:
            self._progress(what, 0, len(items))
            for place, result in self._completed(what, function, items):
                results[place] = result
                self._progress(what, len(results), len(items))
        return [results[place] for place in range(len(items))]

    def threads_for_each(self, items: Sized) -> int:
        """How many threads each call may start: more than one if there are fewer items than workers."""
        return max(self.workers // max(len(items), 1), 1)

    def _completed(
        self, what: str, function: Callable[[T], R], items: Sequence[T]
    ) -> Iterator[tuple[int, R]]:
        return in_threads(function, items, self.workers)


def in_threads(function: Callable[[T], R], items: Sequence[T], threads: int) -> Iterator[tuple[int, R]]:
    """Yields (index, result) as each call ends. If several fail, the earliest item's error is raised."""
    if min(threads, len(items)) <= 1:
        yield from enumerate(map(function, items))
        return
    import numpy as np
    import polars as pl

    pl.Series(np.empty(0))  # polars loads NumPy at its first array, and fails if two threads do so at once
    stop = threading.Event()
    pool = ThreadPoolExecutor(threads, initializer=lambda: setattr(_worker, "stop", stop))
    try:
        futures = {pool.submit(function, item): place for place, item in enumerate(items)}
        for future in as_completed(futures):
            checkpoint()
            if future.exception():
                for earlier in futures:  # so that the message does not depend on which thread was quicker
                    earlier.result()
            yield futures[future], future.result()
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)
