"""A volume's team on a Dask cluster, with one member on each worker.

Each member lives in a Dask *actor*, which is an object that stays on its worker. The caller's
messages go through the scheduler, and the members' own go straight from worker to worker.

Nobody waits for ever. The caller keeps checking that every worker is still there, and closes the
team if one is not. A member that waits for a message keeps checking that it is still wanted.
"""

import asyncio
import socket
import threading
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import suppress
from typing import Any

import psutil

from ... import __version__
from ...solver.compact.slabs import Links
from ...solver.compact.teams import Member, RemoteArray, Team
from ...support.memory import free_memory
from ...support.threads import use_threads
from .allocator import reusing_memory
from .workers import Cluster, workers_of

#: Whoever waits looks this often, in seconds, for a reason to give up.
POLL_SECONDS = 0.5
INSTALL_DASK = "pip install 'randepi-lab[dask]'"


class LostWorker(RuntimeError):
    """A worker has died, or cannot be reached."""

    def __str__(self) -> str:
        return (
            "a worker of the Dask cluster was lost, or cannot be reached by the others. With "
            "output= set, the same call goes on from the last checkpoint, on any number of workers"
        )


def team_of(executor: Any) -> Team:
    """Return the team that the argument `executor` of `reconstruct_volume` stands for."""
    if executor is None:
        return Team()
    with suppress(ValueError):
        if isinstance(workers := workers_of(executor), Cluster):
            return DaskTeam(workers.client)
    raise ValueError(
        f"executor must be a Dask client for a volume, got {type(executor).__name__}, whose "
        "workers cannot keep a slab from one step to the next. Pass "
        f"dask.distributed.Client(n_workers=4), for example, after {INSTALL_DASK}"
    )


class DaskTeam(Team):
    is_local = False

    def __init__(self, client: Any) -> None:
        self.client = client
        # Each member's worker, the future that keeps its actor alive, and that actor.
        self._addresses, self._futures, self._actors = list[str](), list[Any](), list[Any]()

    def rooms(self) -> list[float]:
        addresses = self._addresses or self._workers()
        try:
            hosts = self.client.run(socket.gethostname, workers=addresses)
            found = self.client.run(_survey_worker, Counter(hosts.values()), workers=addresses)
        except OSError as error:
            raise LostWorker from error
        except ImportError as error:
            raise ValueError(f"every Dask worker needs randepi-lab installed ({error})") from error
        if others := {version for version, _ in found.values()} - {__version__}:
            raise ValueError(
                f"a Dask worker has randepi-lab {others.pop()}: install {__version__} on them all"
            )
        return [found[address][1] for address in addresses]

    def start(self, size: int, member: Callable[..., Member], *arguments: Any) -> None:
        self._addresses = self._workers()[:size]
        self._futures = [
            self.client.submit(_Host, actor=True, workers=[address], pure=False)
            for address in self._addresses
        ]
        with self.client.as_current():
            self._actors = self._results(self._futures)
        peers = [
            (at, future.key) for at, future in zip(self._addresses, self._futures, strict=True)
        ]
        ranks = range(len(peers))
        self._results([self._send(k, "start", k, peers, member, arguments) for k in ranks])

    def call(self, method: str, *arguments: Any) -> Any:
        ranks = range(len(self._actors))
        return self._results([self._send(k, "call", method, arguments) for k in ranks])[0]

    def array(self, name: str) -> RemoteArray:
        return RemoteArray(self._call_one, name, *self._call_one(0, "outline", name))

    def close(self) -> None:
        """Drop the actors. A member that is waiting then sees that it is no longer wanted."""
        futures, self._addresses, self._futures, self._actors = self._futures, [], [], []
        with suppress(OSError, RuntimeError):  # The cluster may be gone.
            self.client.cancel(futures)

    def _workers(self) -> list[str]:
        if not (addresses := sorted(self.client.nthreads())):
            raise ValueError(
                "the Dask cluster has no workers: start them, and wait until they join"
            )
        return addresses

    def _call_one(self, rank: int, method: str, *arguments: Any) -> Any:
        return self._results([self._send(rank, "call", method, arguments)])[0]

    def _send(self, rank: int, method: str, *arguments: Any) -> Any:
        """Start a call of a `_Host`, and return its future."""
        try:
            with self.client.as_current():
                return getattr(self._actors[rank], method)(*arguments)
        except (RuntimeError, ValueError) as error:  # Dask's word for a lost actor has changed.
            raise LostWorker from error

    def _results(self, futures: Sequence[Any]) -> list[Any]:
        """Wait for some futures. The first error, or the loss of any worker, ends the wait."""
        try:
            while waiting := [future for future in futures if not future.done()]:
                try:
                    waiting[0].result(POLL_SECONDS)
                except TimeoutError:
                    if not set(self._addresses) <= self.client.nthreads().keys():
                        raise LostWorker from None
                    for future in filter(lambda future: future.done(), futures):
                        future.result()
            return [future.result() for future in futures]
        except (OSError, CancelledError) as error:
            raise LostWorker from error


def _survey_worker(neighbours: Mapping[str, int], dask_worker: Any) -> tuple[str, float]:
    """Return a worker's release and its free bytes. `neighbours` counts each host's workers."""
    sharing, limit = neighbours[socket.gethostname()], dask_worker.memory_manager.memory_limit
    below_limit = limit - psutil.Process().memory_info().rss if limit else float("inf")
    return __version__, min(free_memory(sharing) / sharing, below_limit)


class _Host:
    """The actor. Its member runs in a thread, so that the worker stays free to take messages."""

    def __init__(self) -> None:
        from distributed import get_worker

        self.worker, self.thread = get_worker(), ThreadPoolExecutor(1)

    async def start(
        self, rank: int, peers: list[tuple[str, Any]], member: Callable[..., Member], arguments: Any
    ) -> None:
        self.links = _DaskLinks(self.worker, rank, peers)
        self.member = member(self.links, *arguments)

    async def call(self, method: str, arguments: Any) -> Any:
        def work() -> Any:
            with use_threads(self.worker.state.nthreads), reusing_memory():
                result = getattr(self.member, method)(*arguments)
            self.links.flush()
            return result

        return await asyncio.wrap_future(self.thread.submit(work))

    async def receive(self, sender: int, number: int, message: Any) -> None:
        self.links.deliver(sender, number, message)


class _DaskLinks(Links):
    """The messages between two members are numbered, since they may overtake each other."""

    def __init__(self, worker: Any, rank: int, peers: list[tuple[str, Any]]) -> None:
        """`peers` has the address of each member's worker, and the key of its actor."""
        self.worker, self.rank, self.size, self.peers = worker, rank, len(peers), peers
        self._loop = asyncio.get_running_loop()
        self._counts = Counter[int]()
        self._inbox = dict[tuple[int, int], Any]()
        self._news = threading.Condition()
        #: The sendings that are not yet known to have succeeded.
        self._sendings = list[Future[None]]()

    def exchange(self, messages: Mapping[int, Any]) -> dict[int, Any]:
        self._counts.update(messages.keys())
        expected = [(k, self._counts[k]) for k in messages]
        for k, number in expected:
            sending = self._send(k, number, messages[k])
            self._sendings.append(asyncio.run_coroutine_threadsafe(sending, self._loop))
        with self._news:
            while not all(key in self._inbox for key in expected):
                self._check()
                self._news.wait(POLL_SECONDS)
            return {key[0]: self._inbox.pop(key) for key in expected}

    def flush(self) -> None:
        """Wait until every message has arrived. Only its sender can know that one is lost."""
        while self._sendings:
            wait(self._sendings, POLL_SECONDS)
            self._check()

    def _check(self) -> None:
        """Give up if a sending has failed, or if this member is no longer wanted."""
        for sending in [sending for sending in self._sendings if sending.done()]:
            self._sendings.remove(sending)
            if error := sending.exception():
                raise LostWorker from error
        is_wanted = self.peers[self.rank][1] in self.worker.state.actors
        if not is_wanted or self.worker.status.name in ("closing", "closed", "failed"):
            raise LostWorker

    def deliver(self, sender: int, number: int, message: Any) -> None:
        with self._news:
            self._inbox[sender, number] = message
            self._news.notify()

    async def _send(self, rank: int, number: int, message: Any) -> None:
        """Call the other actor's `receive`. Dask's own handle would keep that actor alive."""
        from distributed.protocol.serialize import to_serialize

        address, key = self.peers[rank]
        arguments = [self.rank, number, to_serialize(message)]
        peer = self.worker.rpc(address)
        reply = await peer.actor_execute(function="receive", actor=key, args=arguments)
        if reply["status"] != "OK":
            raise reply["exception"]
