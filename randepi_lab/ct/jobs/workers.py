"""The workers that a stack's rows are handed to: this process, an executor or a Dask cluster.

This process reads the scan, and a worker gets only a row's readings, so it needs no access to the
scan's files. Only a few rows for each worker are *in flight*: handed over, but not yet finished.
"""

import threading
from collections import deque
from collections.abc import Callable, Generator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import suppress
from functools import partial
from typing import Any
from urllib.parse import urlsplit

import psutil

from ...scans.rows import Readings, RowReader
from ...support.memory import free_memory

#: The rows in flight for each worker: one that it works on, and one that is ready to follow.
ROWS_PER_WORKER = 2
#: If an executor does not say how many workers it has, the readings of the rows in flight may take
#: this fraction of the free memory.
QUEUE_MEMORY = 0.1
#: The workers are counted again after this many seconds, since a cluster may grow.
RECOUNT_SECONDS = 5.0
#: A pool whose processes were killed gets this many seconds to release what it holds.
SHUTDOWN_SECONDS = 2.0
#: Readings of more bytes than this go to a Dask worker ahead of their task. Within the task, the
#: scheduler would have to keep them until the row is finished.
SCATTER_BYTES = 1 << 20

#: A function that a worker calls with a row's readings, its number and any further arguments.
Task = Callable[..., Any]
#: A function that gives those further arguments, for each row.
Arguments = Callable[[int], tuple[Any, ...]]
#: Rows as they finish, each with a function that returns the task's result or raises its error.
Finished = Generator[tuple[int, Callable[[], Any]], None, None]


def workers_of(executor: Any) -> "Workers":
    """Return the workers that the argument `executor` of `reconstruct` stands for."""
    if executor is None:
        return Workers()
    if hasattr(executor, "get_executor"):
        return Cluster(executor.get_executor(pure=False), executor)
    if not hasattr(executor, "submit"):
        raise ValueError("executor must be a concurrent.futures executor or a Dask client")
    client = getattr(executor, "_client", None)  # A Dask client's own executor has this.
    return Cluster(executor, client) if hasattr(client, "scatter") else Pool(executor)


class Workers:
    """The simplest workers: this process alone, which does one row after another."""

    #: Whether the rows run outside the calling thread.
    parallel = False
    #: Whether each worker is a process of its own.
    separate = False

    def local_count(self) -> int:
        """Return how many rows may be worked on at once in this machine's memory."""
        return 1

    def run(self, task: Task, reader: RowReader, arguments: Arguments) -> Finished:
        """Run the task on each of the reader's rows."""
        for row in reader.rows:
            yield row, partial(task, reader.read(row), row, *arguments(row))

    def kill(self) -> None:
        """End the workers that would otherwise outlive this process, which is about to die."""


class Pool(Workers):
    """An executor of `concurrent.futures`.

    That interface tells nothing of the workers, so they are looked up under the private names that
    the standard library's executors use, and that others have copied.
    """

    parallel = True

    def __init__(self, executor: Any) -> None:
        self.executor, self.separate = executor, hasattr(executor, "_processes")

    def count(self) -> int | None:
        """Return the number of workers, if it is known."""
        return getattr(self.executor, "_max_workers", None)

    def local_count(self) -> int:
        is_local = self.separate or isinstance(self.executor, ThreadPoolExecutor)
        return (is_local and self.count()) or 1

    def submit(
        self, task: Task, readings: Readings, *arguments: Any, again: bool = False
    ) -> Future[Any]:
        """Hand over one row. `again` says that it was handed over before, and got lost."""
        future: Future[Any] = self.executor.submit(task, readings, *arguments)
        return future

    def run(self, task: Task, reader: RowReader, arguments: Arguments) -> Finished:
        waiting, lost, futures = deque(reader.rows), set[int](), dict[Future[Any], int]()
        views, _, bins = reader.scan.shape
        by_memory = max(ROWS_PER_WORKER, int(QUEUE_MEMORY * free_memory() / (8 * views * bins)))
        try:
            while waiting or futures:
                room = ROWS_PER_WORKER * count if (count := self.count()) else by_memory
                while waiting and len(futures) < room:
                    row = waiting.popleft()
                    given = row, *arguments(row)
                    futures[self.submit(task, reader.read(row), *given, again=row in lost)] = row
                for future in wait(futures, RECOUNT_SECONDS, FIRST_COMPLETED).done:
                    row = futures.pop(future)
                    # Dask cancels a row if the worker that holds its readings dies.
                    if future.cancelled() and row not in lost:
                        lost.add(row)
                        waiting.appendleft(row)
                    else:
                        yield row, future.result
        finally:
            for future in futures:
                future.cancel()

    def kill(self) -> None:
        if not self.separate:
            return
        for process in list((getattr(self.executor, "_processes", None) or {}).values()):
            with suppress(psutil.Error):
                psutil.Process(process.pid).kill()
        # A pool waits for ever if a worker died while it was sending its result.
        closing = threading.Thread(target=self.executor.shutdown, daemon=True)
        closing.start()
        closing.join(SHUTDOWN_SECONDS)


class Cluster(Pool):
    """The workers of a Dask client. Those that this process started die with it by themselves."""

    def __init__(self, executor: Any, client: Any) -> None:
        self.executor, self.client, self.separate = executor, client, True

    def count(self) -> int:
        # A cluster that starts its workers on demand has none until it is given some rows.
        return max(1, sum(self.client.nthreads().values()))

    def local_count(self) -> int:
        here = {entry.address for card in psutil.net_if_addrs().values() for entry in card}
        threads = self.client.nthreads()
        return sum(n for address, n in threads.items() if urlsplit(address).hostname in here)

    def submit(
        self, task: Task, readings: Readings, *arguments: Any, again: bool = False
    ) -> Future[Any]:
        import dask.config

        if readings.data.nbytes > SCATTER_BYTES and not again and self.client.nthreads():
            with suppress(OSError, CancelledError):  # The chosen worker has just died.
                (sent,) = self.client.scatter([readings], hash=False)
                return super().submit(task, sent, *arguments)
        # Within the task, the readings survive any worker's death. They are there on purpose, so
        # Dask's advice to send them ahead does not apply.
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 PB"}):
            return super().submit(task, readings, *arguments)

    def kill(self) -> None:
        pass
