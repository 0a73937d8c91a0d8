"""Rows are read correctly, with each stored value decoded a bounded number of times."""

import hashlib
import io
import pickle
import shutil
import tempfile
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
import tifffile

import randepi_lab as rl
from randepi_lab.scans import frames, rows
from randepi_lab.scans.inference import aperture
from randepi_lab.scans.rows import RowReader

from .samples import write_frames

DATA = np.random.default_rng(0).integers(100, 900, (12, 30, 16)).astype("u2")
KEYWORDS = {"angles": np.arange(12) * 15, "axes": "views,rows,bins", "kind": "counts"}
ALL, FEW = range(30), [0, 3, 4, 11, 29]


@pytest.fixture(autouse=True)
def small_bands(monkeypatch):
    """Let a band hold six rows."""
    monkeypatch.setattr(rows, "BAND_BYTES", 6 * DATA[:, 0].nbytes)


@pytest.fixture
def reads(monkeypatch):
    """Record the slices along each axis of everything that is read, but for single values."""
    seen, read = [], frames.Frames._read

    def recorded(self, contents, spans):
        seen.extend([] if "bins" in spans else [spans])
        return read(self, contents, spans)

    monkeypatch.setattr(frames.Frames, "_read", recorded)
    return seen


def decodings(reads, chunk, shape=DATA.shape):
    """Count how often each value was decoded, if the data lie in chunks of frames x rows."""
    counts = np.zeros(shape[:2], int)
    for spans in reads:
        labels = (np.arange(side) // length for side, length in zip(shape, chunk, strict=False))
        hit = (np.isin(x, x[spans[axis]]) for x, axis in zip(labels, frames.AXES, strict=False))
        counts += np.outer(*hit)
    return counts


def in_hdf5(folder, chunks, data=DATA):
    with h5py.File(folder / "s.h5", "w") as file:
        file.create_dataset("data", data=data, chunks=chunks, compression=chunks and "gzip")
    return folder / "s.h5"


def in_virtual(folder):
    layout = h5py.VirtualLayout(DATA.shape, DATA.dtype)
    layout[:] = h5py.VirtualSource(in_hdf5(folder, (1, 30, 16)), "data", DATA.shape)
    with h5py.File(folder / "v.h5", "w") as file:
        file.create_virtual_dataset("data", layout)
    return folder / "v.h5"


def in_tiff(folder):
    tifffile.imwrite(folder / "s.tif", DATA, compression="zlib", photometric="minisblack")
    return folder / "s.tif"


def in_npz(folder):
    np.savez_compressed(folder / "s.npz", data=DATA)
    return folder / "s.npz"


def in_files(folder):
    """Write files that differ in their number of frames and in their number type."""
    write_frames(folder / "frames", "p{}.tif", [DATA[0], DATA[1:7].astype("f4"), DATA[7:]])
    return folder / "frames"


#: For each form of scan: how it is written, its chunks, and whether it needs a scratch file.
FORMS = {
    "frame chunks": (lambda folder: in_hdf5(folder, (1, 30, 16)), (1, 30), True),
    "deep chunks": (lambda folder: in_hdf5(folder, (5, 14, 8)), (5, 14), True),
    "low chunks": (lambda folder: in_hdf5(folder, (5, 4, 8)), (5, 4), False),
    "row chunks": (lambda folder: in_hdf5(folder, (12, 1, 16)), (12, 1), False),
    "contiguous": (lambda folder: in_hdf5(folder, None), (1, 1), False),
    "virtual": (in_virtual, (1, 30), True),
    "pages": (in_tiff, (1, 30), True),
    "npz": (in_npz, (12, 30), True),
    "files": (in_files, (1, 30), True),
    "array": (lambda _: DATA, (1, 1), False),
}


@pytest.mark.parametrize("wanted", [ALL, FEW])
@pytest.mark.parametrize("form", FORMS)
def test_any_rows_take_one_pass(form, wanted, reads, tmp_path):
    write, chunk, scratch = FORMS[form]
    reader = RowReader(rl.read_scan(write(tmp_path), **KEYWORDS), wanted, tmp_path)
    before = set(tmp_path.iterdir())
    for row in wanted:
        assert (reader.read(row).data == DATA[:, row]).all()
    needed = np.isin(np.arange(30) // chunk[1], np.array(wanted) // chunk[1])
    assert (decodings(reads, chunk) == needed).all()
    assert reader.scratch_bytes == (DATA.nbytes if scratch and wanted is ALL else 0)
    assert set(tmp_path.iterdir()) == before


@pytest.mark.parametrize("form", FORMS)
def test_hashing_keeps_what_would_be_costly_to_read_again(form, reads, tmp_path):
    write, chunk, scratch = FORMS[form]
    reader = RowReader(rl.read_scan(write(tmp_path), **KEYWORDS), range(10, 30))
    digests = reader.digests(ALL)
    for row in range(10, 30):
        assert (reader.read(row).data == DATA[:, row]).all()
    assert decodings(reads, chunk).max() == (1 if scratch else 2)
    assert reader.scratch_bytes == scratch * DATA[:, 10:].nbytes
    assert digests[7] == digest(DATA[:, 7], [], [], [])


def digest(*arrays):
    """Hash a row as format 2 defines it."""
    pieces = (repr(np.shape(x)).encode() + np.array(x, "<f8").tobytes() for x in arrays)
    return hashlib.sha256(b"".join(pieces)).hexdigest()[:32]


def test_flats_and_darks_at_both_ends_are_read_once(reads, tmp_path):
    keys = np.r_[2, 1, 1, np.zeros(6, int), 1, 1, 2]
    with h5py.File(in_hdf5(tmp_path, (1, 30, 16)), "r+") as file:
        file["image_key"], file["rotation_angle"] = keys, np.arange(12) * 15
    reader = RowReader(rl.read_scan(tmp_path / "s.h5"), ALL)
    digests, found = reader.digests(ALL), [reader.read(row) for row in ALL][17]
    expected = [DATA[keys == key, 17] for key in range(3)]
    assert all(map(np.array_equal, (found.data, found.flats, found.darks), expected))
    assert digests[17] == digest(*expected, [0, 0, 6, 6])
    assert (decodings(reads, (1, 30)) == 1).all()


def test_frames_on_their_side_and_masks_are_read(tmp_path):
    scan = rl.read_scan(in_hdf5(tmp_path, (1, 30, 16)), **KEYWORDS).on_its_side()
    assert (RowReader(scan, range(16)).read(9).data == DATA[:, :, 9]).all()
    scan = rl.read_scan(np.ma.masked_greater(DATA, 800), **KEYWORDS)
    assert (np.isnan(RowReader(scan, ALL).read(9).data) == (DATA[:, 9] > 800)).all()


def test_the_scratch_file_goes_where_it_is_told_if_there_is_room(tmp_path, monkeypatch):
    scan, folders, make = rl.read_scan(in_tiff(tmp_path), **KEYWORDS), [], tempfile.TemporaryFile
    monkeypatch.setattr(
        tempfile, "TemporaryFile", lambda **k: folders.append(k["dir"]) or make(**k)
    )
    RowReader(scan, ALL, tmp_path / "not" / "yet").read(0)
    assert folders == [tmp_path]
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(total=1e9, free=1000))
    with pytest.raises(ValueError, match=r"a decoded copy of the scan needs .* disk space"):
        RowReader(scan, ALL).read(0)


@pytest.mark.parametrize("wrapped", [False, True])
def test_an_open_array_is_not_loaded_and_its_file_is_protected(wrapped, tmp_path, monkeypatch):
    import dask.array

    sizes, get = [], h5py.Dataset.__getitem__
    path = in_hdf5(tmp_path, (12, 1, 16))
    monkeypatch.setattr(aperture, "SAMPLE_SIDE", 4)
    monkeypatch.delattr(h5py.Dataset, "read_direct")
    monkeypatch.setattr(h5py.Dataset, "__getitem__", lambda *a: sizes.append(x := get(*a)) or x)
    with h5py.File(path) as file:
        given = dask.array.from_array(file["data"], (12, 1, 16)) + 0 if wrapped else file["data"]
        scan = rl.read_scan(given, **KEYWORDS)
        assert sum(x.size for x in sizes) <= DATA[:, :4].size  # The sample that shows the beam.
        sizes.clear()
        assert (RowReader(scan, [4]).read(4).data == DATA[:, 4]).all()
        assert sum(x.size for x in sizes) == DATA[:, 4].size
        with pytest.raises(ValueError, match="is an input"):
            rl.reconstruct(scan, output=path)


@pytest.mark.parametrize("place", ["disk", "link", "memory"])
def test_a_dataset_is_readable_after_its_file_is_closed(place, tmp_path):
    path = in_hdf5(tmp_path, None)
    with h5py.File(tmp_path / "link.h5", "w") as file:
        file["other/name"] = h5py.ExternalLink("s.h5", "data")
    sources = {"disk": path, "link": tmp_path / "link.h5", "memory": io.BytesIO(path.read_bytes())}
    with h5py.File(sources[place]) as file:
        scan = rl.read_scan(file["other/name" if place == "link" else "data"], **KEYWORDS)
    for same in (scan, pickle.loads(pickle.dumps(scan))):
        assert (RowReader(same, [4]).read(4).data == DATA[:, 4]).all()
