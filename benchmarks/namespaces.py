"""One volume on three Dask workers, each in a network namespace of its own, as if on three hosts.

It needs Linux, `unshare` and `ip`. The whole network is private, and ends with the run.
"""

import os
import shutil
import subprocess
import sys
import time

import numpy as np

import randepi_lab as rl
from randepi_lab.study.volumes import ball_views

WORKERS, SCHEDULER = 3, "10.0.0.1"


def apart() -> str:
    if not (shutil.which("unshare") and shutil.which("ip")):
        return "This needs the commands unshare and ip."
    command = ["unshare", "--map-root-user", "--net", sys.executable, "-m", __name__]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    return done.stdout if not done.returncode else f"It failed: {done.stderr}"


def _ip(words: str) -> None:
    subprocess.run(["ip", *words.split()], check=True)


def _start_worker(k: int, scheduler: str) -> subprocess.Popen[bytes]:
    """Start a worker in a new namespace, and join that to the bridge by a virtual cable."""
    address = f"10.0.0.{k + 2}"
    script = f"read _; ip addr add {address}/24 dev eth0; ip link set eth0 up; ip link set lo up"
    worker = [sys.executable, "-m", "distributed.cli.dask_worker", scheduler, f"--host={address}"]
    worker += ["--nthreads=1", "--no-nanny", "--no-dashboard"]
    command = ["unshare", "--net", "sh", "-c", f'{script}; exec "$@"', "sh", *worker]
    process = subprocess.Popen(command, stdin=subprocess.PIPE)
    while _namespace(process.pid) == _namespace(os.getpid()):
        time.sleep(0.01)
    _ip(f"link add cable{k} type veth peer name eth0 netns {process.pid}")
    _ip(f"link set cable{k} master bridge0 up")
    assert process.stdin
    process.stdin.close()
    return process


def _namespace(pid: int) -> str:
    return os.readlink(f"/proc/{pid}/ns/net")


def _scan() -> object:
    """Return a long object with stripes, about an axis that leans."""
    rng, angles = np.random.default_rng(0), np.arange(40) * 9.0
    views = ball_views(64, angles, 128, 32.2, 3.0) + 0.2 * (rng.random((64, 64)) < 0.005)
    noisy = rng.normal(views, 0.02)[:, 12:52]
    lengths = {"source_origin": 128, "source_detector": 128, "bin_width": 1}
    return rl.read_scan(noisy, angles=angles, kind="attenuation", axes="views,rows,bins", **lengths)


def main() -> None:
    from distributed import Client, LocalCluster

    for words in ("link set lo up", "link add bridge0 up type bridge"):
        _ip(words)
    _ip(f"addr add {SCHEDULER}/24 dev bridge0")
    with LocalCluster(n_workers=0, host=SCHEDULER) as cluster, Client(cluster) as client:
        workers = [_start_worker(k, cluster.scheduler_address) for k in range(WORKERS)]
        try:
            client.wait_for_workers(WORKERS, timeout=120)
            alone, shared = (
                rl.reconstruct_volume(_scan(), rings=True, executor=x) for x in (None, client)
            )
            count = len({_namespace(worker.pid) for worker in workers})
        finally:
            for worker in workers:
                worker.kill()
    distance = np.linalg.norm(shared.image - alone.image) / np.linalg.norm(alone.image)
    print(f"{count} namespaces: {shared.status}, {distance:.0e} from one process.", *shared.notes)


if __name__ == "__main__":
    main()
