"""Division of a compiled kernel's work among threads, unless the cores are already in use."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from itertools import pairwise
from typing import Any

from .cgroups import core_quota

#: The largest number of threads. More would not help, because memory bandwidth limits the kernels.
MAX_THREADS = 8
#: The least work that is given to a thread, in nanoseconds. Less would not repay waking it.
LEAST_NANOSECONDS = 400_000
#: The number that `use_threads` has set for the current thread.
_chosen_count = ContextVar[int | None]("chosen_count", default=None)


@contextmanager
def use_threads(count: int | None) -> Iterator[None]:
    """Within the `with` block, share each kernel among `count` threads. None changes nothing.

    A worker needs this, since other workers use the other cores.
    """
    token = _chosen_count.set(count or _chosen_count.get())
    try:
        yield
    finally:
        _chosen_count.reset(token)


def thread_count() -> int:
    """Return how many threads to use: one for each usable core, but `OMP_NUM_THREADS` at most."""
    if chosen := _chosen_count.get():
        return min(chosen, MAX_THREADS)
    requested = os.environ.get("OMP_NUM_THREADS", "")
    limit = max(int(requested), 1) if requested.isdecimal() else MAX_THREADS
    return min(core_count(), limit, MAX_THREADS)


def core_count() -> int:
    """Return the usable cores. In a container, that is as many as its quota can keep busy."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, core_quota() or cores or 1)


def share_out(job: Callable[..., None], count: int, nanoseconds: float, *arguments: Any) -> None:
    """Split range(count) into parts, and call job(*arguments, start, stop) on them in parallel.

    The parts must be independent. `nanoseconds` estimates the time of the whole job on one thread,
    and decides how many threads are worth using. The calling thread does the first part itself.
    """
    if nanoseconds < 2 * LEAST_NANOSECONDS:
        return job(*arguments, 0, count)
    parts = min(int(nanoseconds / LEAST_NANOSECONDS), count, thread_count())
    own, *others = pairwise(count * k // parts for k in range(parts + 1))
    futures = []
    for span in others:
        try:
            futures.append(_pool(os.getpid()).submit(job, *arguments, *span))
        except RuntimeError as error:
            # Python closes every pool when the main thread ends, though other threads may go on.
            if "shutdown" not in str(error):
                raise
            job(*arguments, *span)
    job(*arguments, *own)
    for future in futures:
        future.result()


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Return the thread pool for a process id. A forked process inherits no threads to reuse."""
    return ThreadPoolExecutor(MAX_THREADS - 1)
