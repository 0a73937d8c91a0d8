"""Sharing a kernel's work among the cores, unless something else already keeps them busy."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from itertools import pairwise
from typing import Any

#: Memory's bandwidth limits the kernels before more threads than this would help.
MOST_THREADS = 8
#: A thread is worth waking for this many nanoseconds of work.
LEAST_NANOSECONDS = 400_000
_alone = ContextVar("alone", default=False)


@contextmanager
def one_thread(active: bool = True) -> Iterator[None]:
    """Keep the work of this thread to itself, as a stack's worker must."""
    token = _alone.set(active or _alone.get())
    try:
        yield
    finally:
        _alone.reset(token)


def thread_count() -> int:
    """Return the cores that this process may use, or `OMP_NUM_THREADS` if that is fewer."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    asked = os.environ.get("OMP_NUM_THREADS", "")
    limit = max(int(asked), 1) if asked.isdecimal() else MOST_THREADS
    return 1 if _alone.get() else min(cores or 1, limit, MOST_THREADS)


def share_out(job: Callable[..., None], count: int, nanoseconds: float, *arguments: Any) -> None:
    """Call job(*arguments, start, stop) on parts of range(count), which must be independent."""
    if nanoseconds < 2 * LEAST_NANOSECONDS:
        return job(*arguments, 0, count)
    parts = min(int(nanoseconds / LEAST_NANOSECONDS), count, thread_count())
    own, *others = pairwise(count * k // parts for k in range(parts + 1))
    futures = [_pool(os.getpid()).submit(job, *arguments, *span) for span in others]
    job(*arguments, *own)
    for future in futures:
        future.result()


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """A forked process needs a pool of its own, since it inherits no threads."""
    return ThreadPoolExecutor(MOST_THREADS - 1)
