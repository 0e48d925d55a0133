"""Work on every core, with BLAS held to one thread: its own threads would fight ours, at ten times the cost."""

import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from functools import cached_property
from typing import Any, TypeVar

import polars as pl

Item = TypeVar("Item")
Found = TypeVar("Found")
# Each thread holds an item, so this bounds the memory.
MOST_THREADS = 8


class _OneBlasThread:
    """The limit is the whole process's, so of callers that overlap, the first sets it and the last lifts it."""

    def __init__(self) -> None:
        self._lock, self._callers, self._limit = threading.Lock(), 0, ExitStack()

    @cached_property
    def _libraries(self) -> Any:
        from threadpoolctl import ThreadpoolController

        return ThreadpoolController()

    def __enter__(self) -> None:
        with self._lock:
            if not self._callers:
                self._limit.enter_context(self._libraries.limit(limits=1, user_api="blas"))
            self._callers += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._callers -= 1
            if not self._callers:
                self._limit.close()


_ONE_BLAS_THREAD = _OneBlasThread()


def in_threads(work: Callable[[Item], Found], items: Iterable[Item]) -> Generator[Found, None, None]:
    """In the order of the items, which are read only a little ahead."""
    workers = min(pl.thread_pool_size(), MOST_THREADS)
    with _ONE_BLAS_THREAD, ThreadPoolExecutor(workers) as threads:
        waiting: deque[Future[Found]] = deque()
        for item in items:
            waiting.append(threads.submit(work, item))
            if len(waiting) > workers:
                yield waiting.popleft().result()
        yield from (each.result() for each in waiting)
