"""How much memory this process may still take, and a quick refusal of what would not fit."""

import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

MEMBERSHIPS, CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
#: For each version of cgroups: its folder, its files, and its name for cache that can be dropped.
_VERSIONS = {
    "": ("memory.max", "memory.current", "inactive_file"),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}


def free_memory() -> float:
    """Return the least of what the machine, a container or batch job, and `ulimit` leave."""
    return max(min(psutil.virtual_memory().available, *_in_cgroups(), *_in_limits(), 2**62), 0)


def check_fits(size: float, what: str) -> None:
    if size > (free := free_memory()) / 2:
        raise ValueError(
            f"{what} needs {size / 1e9:.3g} GB, more than half of the {free / 1e9:.3g} GB of "
            "memory that is free"
        )


def _in_cgroups() -> Iterator[int]:
    """Yield the room in this process's cgroup and in each one above it."""
    try:
        memberships = [line.split(":", 2) for line in MEMBERSHIPS.read_text().splitlines()]
    except OSError:
        return
    for _, controllers, name in memberships:
        for version in _VERSIONS.keys() & controllers.split(","):
            limit, usage, cache = _VERSIONS[version]
            group = Path(name.lstrip("/"))
            for folder in (CGROUPS / version / part for part in (group, *group.parents)):
                with suppress(OSError, ValueError):  # No limit is a missing file, or "max".
                    room = int((folder / limit).read_text()) - int((folder / usage).read_text())
                    yield room + _statistic(folder, cache)


def _statistic(folder: Path, name: str) -> int:
    with suppress(OSError, ValueError):
        words = (folder / "memory.stat").read_text().split()
        return int(words[words.index(name) + 1])
    return 0


def _in_limits() -> Iterator[int]:
    if sys.platform != "linux":  # Elsewhere the limits are absent or not enforced.
        return
    import resource

    for kind, measure in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield limit - getattr(psutil.Process().memory_info(), measure)
