"""The threads of a solve: our own, which share out its loops, and BLAS's, which are held to one.

NumPy and SciPy each bring a pool of threads that spin while they wait. The irls solver alternates small calls to
both, which makes the pools fight for the cores, and a solve many times slower than on one thread. Ours sleep.
"""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from importlib import import_module
from itertools import pairwise
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

MOST_THREADS = 16
_LEAST_SHARE = 3 << 16  # array elements: waking a thread for fewer costs more than it saves

_Item = TypeVar("_Item")
_Value = TypeVar("_Value")

_lock = threading.Lock()
_limit = ExitStack()
_solves = 0
_helpers: ContextVar[tuple[ThreadPoolExecutor, int] | None] = ContextVar("helpers", default=None)


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def using_threads(count: int) -> Iterator[None]:
    """Let `share` use that many threads, the caller's included."""
    count = min(count, MOST_THREADS)
    with _one_blas_thread(), ThreadPoolExecutor(max(count - 1, 1), "solver") as pool:
        token = _helpers.set((pool, count))
        try:
            yield
        finally:
            _helpers.reset(token)


def share(work: Callable[[int, int], None], count: int, elements: int) -> None:
    """Call `work(start, stop)` on spans that cover range(count). `elements` is the size of the whole task."""
    pool, threads = _helpers.get() or (None, 1)
    parts = min(threads, count, elements // _LEAST_SHARE)
    if pool is None or parts < 2:
        work(0, count)
        return
    first, *others = pairwise(count * part // parts for part in range(parts + 1))
    running = [pool.submit(work, *span) for span in others]
    work(*first)
    for each in running:
        each.result()


def share_out(function: Callable[[_Item], _Value], items: Sequence[_Item], elements: int) -> list[_Value]:
    """`function` of each. Every thread sees the caller's context, and so its rules."""
    values: dict[int, _Value] = {}
    context = copy_context()
    context.run(_helpers.set, None)  # a helper that waited for helpers would wait for itself

    def some(start: int, stop: int) -> None:
        context.copy().run(values.update, ((at, function(items[at])) for at in range(start, stop)))

    share(some, len(items), elements)
    return [values[at] for at in range(len(items))]


@cache
def _pools() -> Any:
    import_module("scipy.linalg")  # only loaded libraries are found
    return ThreadpoolController()


@contextmanager
def _one_blas_thread() -> Iterator[None]:
    """The limit holds for the whole process, so the first solve to start sets it and the last to end lifts it."""
    global _solves
    with _lock:
        if not _solves:
            _limit.enter_context(_pools().limit(limits=1, user_api="blas"))
        _solves += 1
    try:
        yield
    finally:
        with _lock:
            _solves -= 1
            if not _solves:
                _limit.close()
