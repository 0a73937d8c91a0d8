"""Nothing that a scan reads is ever written, and what is missing or changed is noticed."""

import shutil

import h5py
import numpy as np
import pytest

import randepi_lab as rl
from randepi_lab.ct.jobs import stack_run

from ...scans.samples import ANGLES, COUNTS, FLATS, assert_reads_right, exchange, hdf5, write_frames

QUICK = {"sigma": 0.1}


@pytest.fixture
def linked(tmp_path):
    """Write a scan whose data lie behind two HDF5 links, in a virtual array of two more files."""
    layout = h5py.VirtualLayout(COUNTS.shape, float)
    for name, part in (("a.h5", slice(5)), ("b.h5", slice(5, None))):
        hdf5(tmp_path / name, {"x": COUNTS[part]})
        layout[part] = h5py.VirtualSource(name, "x", COUNTS[part].shape)
    with h5py.File(tmp_path / "virtual.h5", "w") as file:
        file.create_virtual_dataset("x", layout)
    hdf5(tmp_path / "hop.h5", {"x": h5py.ExternalLink("virtual.h5", "x")})
    hdf5(tmp_path / "flats.h5", {"x": FLATS})
    links = {
        "data": h5py.ExternalLink("hop.h5", "x"),
        "data_white": h5py.ExternalLink("flats.h5", "x"),
    }
    return exchange(tmp_path / "scan.h5", log=h5py.ExternalLink("unneeded.h5", "x"), **links)


FILES = ["a.h5", "b.h5", "virtual.h5", "hop.h5", "flats.h5"]


def test_no_linked_file_is_written_over(linked):
    assert_reads_right(scan := rl.read_scan(linked))
    done, before = (
        rl.reconstruct(scan, **QUICK),
        {p: p.read_bytes() for p in linked.parent.iterdir()},
    )
    for file in before:
        for write in (done.save, done.result.save, lambda p: rl.reconstruct(scan, [0], output=p)):
            with pytest.raises(ValueError, match=f"{file.name} is an input"):
                write(file)
    assert {p: p.read_bytes() for p in linked.parent.iterdir()} == before


@pytest.mark.parametrize("name", FILES)
def test_a_missing_file_is_named(linked, name):
    scan = rl.read_scan(linked)
    (linked.parent / name).unlink()
    for read in (scan.sinogram, lambda: rl.read_scan(linked)):
        with pytest.raises(ValueError, match=name):
            read()


def test_a_virtual_source_without_its_array_is_named(linked):
    hdf5(linked.parent / "b.h5", {"other": 1})
    with pytest.raises(ValueError, match=r"b\.h5, which holds no such"):
        rl.read_scan(linked)


def test_nothing_lands_among_the_frames_or_on_the_angles(tmp_path):
    write_frames(tmp_path / "frames", "p{}.tif", COUNTS)
    (tmp_path / "alias").symlink_to(tmp_path / "frames")
    np.savetxt(tmp_path / "out.tif.json", ANGLES)
    scan = rl.read_scan(tmp_path / "frames", angles=tmp_path / "out.tif.json")
    for name in ("frames/p3.tif", "frames/new.h5", "alias/new.tif", "out.tif"):
        with pytest.raises(ValueError, match=r"an input|among"):
            rl.reconstruct(scan, output=tmp_path / name)


def test_a_copy_resumes_and_a_changed_scan_does_not(linked, tmp_path_factory, monkeypatch):
    folder, work, ran = tmp_path_factory.mktemp("elsewhere"), stack_run._work, []

    def interrupted(readings, row, *others):
        ran.append(row)
        if len(ran) == 2:
            raise KeyboardInterrupt
        return work(readings, row, *others)

    def run(path):
        return rl.reconstruct(rl.read_scan(path), range(3), output=folder / "out.tif", **QUICK)

    monkeypatch.setattr(stack_run, "_work", interrupted)
    with pytest.raises(KeyboardInterrupt):
        run(linked)
    copy = shutil.copytree(linked.parent, folder / "copy", copy_function=shutil.copyfile)
    with h5py.File(linked.parent / "b.h5", "r+") as file:
        file["x"][0, 2, 7] += 1
    with pytest.raises(ValueError, match="has changed in row 2"):
        run(linked)
    run((copy / "scan.h5").rename(copy / "renamed.h5"))
    assert ran == [0, 1, 1, 2]
    with pytest.raises(ValueError, match="holds something else"):
        run(linked)
