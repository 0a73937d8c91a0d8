"""One volume on the workers of a Dask cluster, against the same volume in one process."""

import gc
import os
import pickle
import platform
import signal
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import tifffile
from distributed import Client

import randepi_lab as rl
from randepi_lab.cli.command import main
from randepi_lab.ct.jobs import cluster, volume_run
from randepi_lab.ct.reconstruction.volume.slab import Slab
from randepi_lab.study.volumes import ball_views

from ...conftest import relative
from .test_volume import FULL, scan_of

QUIET = {"threads_per_worker": 1, "dashboard_address": "127.0.0.1:0", "silence_logs": 50}


@pytest.fixture(scope="module", autouse=True)
def own_environment():
    """Dask sets variables such as OMP_NUM_THREADS in the process that starts its workers."""
    before = dict(os.environ)
    yield
    os.environ.clear()
    os.environ.update(before)


@pytest.fixture(scope="module")
def client():
    with Client(n_workers=3, set_as_default=False, **QUIET) as three:
        yield three


@pytest.fixture(scope="module")
def scan():
    """A long object with stripes, about an axis that leans."""
    stripes = 0.3 * (np.random.default_rng(1).random((32, 32)) < 0.02)
    return scan_of((ball_views(32, FULL, 64, 16.2, 2.5) + stripes)[:, 7:25])


@pytest.fixture(scope="module")
def done(scan):
    return rl.reconstruct_volume(scan, rings=True)


def actors(client):
    return sum(client.run(lambda dask_worker: len(dask_worker.state.actors)).values())


def test_three_workers_give_the_volume_of_one_process(client, scan, tmp_path):
    job = {"rings": True, "center": 16.2 + np.tan(np.radians(2.5)) * (np.arange(18) - 8.5)}
    done, volume = (rl.reconstruct_volume(scan, executor=x, **job) for x in (None, client))
    assert (cone := done.whole.posed.cone).lean > 0.04 and cone.slices > cone.rows
    assert (volume.status, volume.epochs, volume.notes) == ("converged", done.epochs, done.notes)
    volume.save(tmp_path / "out.tif")
    volume.plot()
    assert "image" not in vars(volume)
    assert relative(volume.image, done.image) < 1e-3
    assert (tifffile.imread(tmp_path / "out.tif") == volume.image).all()
    assert relative(volume.project([5]), done.project([5])) < 1e-3

    pickled, scratch = pickle.dumps(volume), volume._path.parent
    del volume
    gc.collect()
    assert not scratch.exists() and relative(pickle.loads(pickled).image, done.image) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"slices": slice(2, 5)}, {"sigma": 0.06}, {"binning": 8}])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_so_they_do_for_a_band_a_given_sigma_and_fewer_rows_than_workers(client, scan, options):
    alone, shared = (rl.reconstruct_volume(scan, executor=x, **options) for x in (None, client))
    assert shared.status == "converged" and relative(shared.image, alone.image) < 1e-3


def test_workers_may_be_threads_of_this_process(scan, done):
    with Client(n_workers=2, processes=False, **QUIET) as threads:
        volume = rl.reconstruct_volume(scan, rings=True, executor=threads.get_executor())
    assert relative(volume.image, done.image) < 1e-3


@pytest.mark.slow
def test_a_killed_worker_loses_only_the_work_since_the_checkpoint(
    client, scan, done, tmp_path, monkeypatch
):
    path, steps, call = tmp_path / "out.tif", [], cluster.DaskTeam.call
    victim = max(client.run(os.getpid).values())

    def killing(team, method, *arguments):
        steps.extend([method] * (method == "step"))
        if method == "step" and len(steps) in (4, 7):
            os.kill(max(client.run(os.getpid).values()), signal.SIGKILL)
        return call(team, method, *arguments)

    monkeypatch.setattr(cluster.DaskTeam, "call", killing)
    monkeypatch.setattr(volume_run.Checkpoint, "is_due", lambda _: True)
    for _ in range(2):  # Dask replaces the worker, and the second run goes on from the first.
        with pytest.raises(RuntimeError, match=r"was lost.*goes on from the last checkpoint"):
            rl.reconstruct_volume(scan, rings=True, executor=client, output=path)
        while victim in client.run(os.getpid, on_error="ignore").values():
            pass
        client.wait_for_workers(3, timeout=60)
    assert not path.exists() and not actors(client)

    own_steps, step = [], Slab.step
    monkeypatch.setattr(Slab, "step", lambda *a: own_steps.append(1) or step(*a))
    volume = rl.reconstruct_volume(scan, rings=True, output=path)
    assert volume.status == "converged" and relative(volume.image, done.image) < 1e-3
    assert len(own_steps) == done.epochs + 1 - 5


def test_a_cluster_goes_on_from_one_process(client, scan, done, tmp_path):
    job = {"rings": True, "output": tmp_path / "out.h5"}
    with pytest.warns(rl.ConvergenceWarning):
        rl.reconstruct_volume(scan, max_epochs=5, **job)
    volume = rl.reconstruct_volume(scan, executor=client, **job)
    assert volume.epochs == done.epochs and relative(volume.image, done.image) < 1e-3
    assert sorted(os.listdir(tmp_path)) == ["out.h5", "out.h5.json"]


class Faulty(cluster.Member):
    def wait_for_the_last(self):
        if self.links.rank == self.links.size - 1:
            raise MemoryError("the last member's own error")
        self.links.total(1)


def test_one_members_error_ends_the_wait_of_the_others(client):
    team = cluster.DaskTeam(client)
    team.start(3, Faulty)
    with pytest.raises(MemoryError, match="own error"):
        team.call("wait_for_the_last")
    team.close()


class Allocating(cluster.Member):
    def page_faults(self):
        return page_faults()


def page_faults():
    """Count the new pages that twenty arrays of 250 pages take, one after another."""
    import resource

    before = resource.getrusage(resource.RUSAGE_THREAD).ru_minflt
    for _ in range(20):
        np.ones(250 * resource.getpagesize(), np.uint8)
    return resource.getrusage(resource.RUSAGE_THREAD).ru_minflt - before


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="It is about glibc's allocator.")
def test_a_member_reuses_its_memory_and_leaves_the_worker_as_it_was():
    with Client(n_workers=1, set_as_default=False, **QUIET) as fresh:
        team = cluster.DaskTeam(fresh)
        team.start(1, Allocating)
        assert team.call("page_faults") < 1000
        team.close()
        assert fresh.submit(page_faults).result() > 4000


def test_what_cannot_hold_a_volume_is_refused_with_advice(scan):
    with ThreadPoolExecutor(2) as pool, pytest.raises(ValueError, match=r"Client\(n_workers"):
        rl.reconstruct_volume(scan, executor=pool)
    with Client(n_workers=0, processes=False, **QUIET) as empty:  # noqa: SIM117
        with pytest.raises(ValueError, match="has no workers"):
            rl.reconstruct_volume(scan, executor=empty)


def test_each_slab_must_fit_its_own_worker(client, scan, monkeypatch):
    monkeypatch.setattr(cluster.DaskTeam, "rooms", lambda _: [1e9, 1e5, 1e9])
    with pytest.raises(ValueError, match="on one of its 3 workers"):
        rl.reconstruct_volume(scan, executor=client)


@pytest.fixture
def words(scan, tmp_path):
    np.savez(tmp_path / "scan.npz", sinogram=scan.data_source.origin, theta=scan.angles)
    lengths = ["--source-origin=64", "--source-detector=64", "--bin-width=1"]
    return ["reconstruct", str(tmp_path / "scan.npz"), *lengths, "--axes=views,rows,bins", "-o"]


@pytest.mark.slow
def test_the_command_starts_or_joins_a_cluster(client, words, done, tmp_path):
    joining = f"--scheduler={client.scheduler.address}"
    for name, flag in (("started.tif", "--workers=2"), ("joined.tif", joining)):
        assert main([*words, str(tmp_path / name), "--volume", "--rings", flag]) == 0
        assert relative(tifffile.imread(tmp_path / name), done.image) < 1e-3
    assert main([*words, str(tmp_path / "stack.tif"), "--rows=8,9", joining]) == 0
    assert tifffile.imread(tmp_path / "stack.tif").shape == (2, 32, 32)


@pytest.mark.parametrize(
    ("flags", "advice"),
    [
        (["--volume", "--workers=2"], "pip install 'randepi-lab[dask]'"),
        (["--rows=all", "--scheduler=nowhere:1"], "pip install 'randepi-lab[dask]'"),
        (["--volume", "--workers=2", "--scheduler=nowhere:1"], "leave out --workers"),
        (["--slices=2:5"], "add --volume"),
    ],
)
def test_the_command_says_what_is_missing(words, flags, advice, tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert main([*words, str(tmp_path / "out.tif"), *flags]) == 2
    assert advice in capsys.readouterr().err
