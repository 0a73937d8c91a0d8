"""The workers that the flags --workers and --scheduler ask for."""

import logging
import os
import signal
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import contextmanager
from multiprocessing import get_context
from typing import Any
from unittest.mock import patch

from ..ct.jobs.cluster import INSTALL_DASK
from ..support.signals import exit_with_parent, is_terminating
from ..support.threads import core_count

#: The environment variables that set the number of threads in the libraries that a worker loads.
_THREAD_COUNTS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
#: A scheduler that has not answered after this many seconds is taken to be absent.
CONNECT_SECONDS = 10


@contextmanager
def pool(workers: int) -> Iterator[Executor | None]:
    """Yield a pool of processes for a stack, or None if one is enough.

    Each process gets one thread unless the user's environment says otherwise, because the rows
    already keep every core busy.
    """
    if workers == 1:
        yield None
        return
    environment = patch.dict(os.environ, dict.fromkeys(_THREAD_COUNTS, "1") | dict(os.environ))
    with environment:
        executor = ProcessPoolExecutor(workers, get_context("spawn"), exit_with_parent)
        try:
            yield executor
        finally:
            executor.shutdown(wait=not is_terminating())


@contextmanager
def local_cluster(workers: int) -> Iterator[Any]:
    """Yield the client of a Dask cluster on this machine, or None if one process is enough."""
    if workers == 1:
        yield None
        return
    distributed = _dask("--workers with --volume")
    # Dask sets variables in this process's environment too. The job checks the memory itself.
    with (
        patch.dict(os.environ),
        distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=max(core_count() // workers, 1),
            memory_limit=0,
            dashboard_address="127.0.0.1:0",  # Dask opens a port even with no dashboard.
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        client.run(_ignore_signals)
        yield client


@contextmanager
def joined(address: str) -> Iterator[Any]:
    """Yield a client of the Dask scheduler at an address."""
    distributed = _dask("--scheduler")
    try:
        client = distributed.Client(address, timeout=CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise ValueError(f"no Dask scheduler answers at {address!r} ({error})") from error
    with client:
        yield client


def _dask(flag: str) -> Any:
    try:
        import distributed
    except ImportError as error:
        raise ValueError(f"{flag} needs Dask: {INSTALL_DASK}") from error
    return distributed


def _ignore_signals() -> None:
    """Keep a worker alive for the last checkpoint. It still ends when this process does.

    A terminal's Ctrl-C and a batch system's SIGTERM reach the workers as well as this process.
    """
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
