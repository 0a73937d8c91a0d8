"""Files from each format's own writer, read as its specification says."""

import subprocess
import sys

import h5py
import hdf5plugin
import imagecodecs
import mrcfile
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import tifffile
from PIL import Image

import randepi_lab as rl

from .samples import (
    ANGLES,
    COUNTS,
    DARKS,
    FLAT,
    FLATS,
    SINOGRAM,
    STACK,
    assert_reads_right,
    exchange,
    hdf5,
)

FADING = FLAT * (1 - 0.3 * (np.arange(12) + 0.5)[:, None, None] / 12) * np.exp(-STACK)


def test_nxtomo_with_alignment_frames_a_fading_beam_and_a_pixel_size(tmp_path):
    import pint
    from nxtomo.application.nxtomo import NXtomo

    units, entry = pint.get_application_registry(), NXtomo()
    detector = entry.instrument.detector
    detector.data = np.r_[FLAT[None], FADING, 0.7 * FLAT[None], FADING[:2]]
    detector.image_key_control = np.r_[1, np.zeros(12, int), 1, -1, -1]
    entry.sample.rotation_angle = np.r_[0, ANGLES, 180, 90, 0] * units.degree
    detector.x_pixel_size, entry.sample.x_pixel_size = 6.5 * units.um, 2 * units.um
    entry.save(str(tmp_path / "s.nx"), data_path="/entry0000")
    assert_reads_right(scan := rl.read_scan(tmp_path / "s.nx"))
    assert (scan.bin_width, scan.length_unit) == (2, "µm")

    rl.reconstruct(scan, [0, 2], binning=2, sigma=0.1, output=tmp_path / "out.tif")
    with tifffile.TiffFile(tmp_path / "out.tif") as file:
        assert (file.imagej_metadata["spacing"], file.imagej_metadata["unit"]) == (4, "micron")
        assert file.pages.first.resolution == (0.25, 0.25)


def test_nxdata_names_its_signal_and_axes(tmp_path):
    arrays = {
        "e/d/lines": STACK.swapaxes(0, 1),
        "e/d/errors": STACK,
        "e/d/omega": np.radians(ANGLES),
    }
    with h5py.File(hdf5(tmp_path / "s.nxs", arrays), "r+") as file:
        file["e/d"].attrs.update(NX_class="NXdata", signal="lines", axes=[".", "omega", "."])
        file["e/d/omega"].attrs["units"] = "rad"
    assert_reads_right(rl.read_scan(tmp_path / "s.nxs"))


@pytest.mark.parametrize(
    ("settings", "angles"),
    [
        ({}, np.arange(12) * 15),
        ({"rotation/rotation_start": -3.0, "rotation/rotation_step": 2.0}, np.arange(12) * 2 - 3),
        ({"setup/rotation_start_angle": 0, "setup/rotation_end_angle": 159.5}, ANGLES),
    ],
)
def test_data_exchange_without_theta(settings, angles, tmp_path):
    with h5py.File(exchange(tmp_path / "s.h5", theta=None), "r+") as file:
        for name, value in settings.items():
            file[f"process/acquisition/{name}"] = value
    assert rl.read_scan(tmp_path / "s.h5").angles == pytest.approx(angles)


def test_data_exchange_is_in_degrees_and_its_flats_have_axes_and_angles(tmp_path):
    flats = np.array([FLAT, FLAT, 0.7 * FLAT]).swapaxes(0, 1)
    changes = {
        "data_white": flats,
        "data_dark": None,
        "theta_white": [0, 0, 18],
        "theta": ANGLES / 10,
    }
    with h5py.File(exchange(tmp_path / "s.h5", FADING, **changes), "r+") as file:
        file["exchange/data_white"].attrs["axes"] = "y:theta_white:x"
    scan = rl.read_scan(tmp_path / "s.h5")
    assert scan.angles == pytest.approx(ANGLES / 10)
    assert scan.sinogram(2) == pytest.approx(STACK[:, 2])


def test_a_compressed_file_opens_in_a_new_process(tmp_path):
    with h5py.File(exchange(tmp_path / "s.h5", None), "r+") as file:
        file.create_dataset("exchange/data", data=COUNTS, **hdf5plugin.Blosc())
    script = "import sys, randepi_lab as rl; print(rl.read_scan(sys.argv[1]).sinogram(1).sum())"
    printed = subprocess.check_output([sys.executable, "-c", script, tmp_path / "s.h5"])
    assert float(printed) == pytest.approx(STACK[:, 1].sum())


def test_a_sparse_matlab_sinogram(tmp_path):
    sparse = scipy.sparse.csc_array(SINOGRAM.T)
    scipy.io.savemat(tmp_path / "5.mat", {"m": sparse, "theta": ANGLES})
    with h5py.File(hdf5(tmp_path / "7.mat", {"theta": ANGLES}, matlab=True), "r+") as file:
        file.update({"m/data": sparse.data, "m/ir": sparse.indices, "m/jc": sparse.indptr})
        file["m"].attrs["MATLAB_sparse"] = 20
    for name in ("5.mat", "7.mat"):
        assert_reads_right(rl.read_scan(tmp_path / name))


@pytest.mark.parametrize(("name", "tilts"), [("s.st", "s.rawtlt"), ("s_ali.mrc", "s.tlt")])
def test_mrc_with_its_tilt_angles(name, tilts, tmp_path):
    mrcfile.write(tmp_path / name, STACK.astype("f4"), voxel_size=2.5)
    np.savetxt(tmp_path / tilts, ANGLES, "%7.2f")
    assert_reads_right(scan := rl.read_scan(tmp_path / name), 1e-6)
    assert (scan.bin_width, scan.length_unit) == (2.5, "Å")
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-99])
    with pytest.raises(ValueError, match="damaged"):
        rl.read_scan(tmp_path / name)


GREY = (SINOGRAM * 30000).round().astype("u2")


def with_thumbnail(path, **marks):
    with tifffile.TiffWriter(path) as file:
        file.write(GREY)
        file.write(np.zeros((4, 5, 3), "u1"), **marks)


SIGNED = "ImageJ=1.54f\ncf=0\nc0=-32768.0\nc1=1.0\n"
PICTURES = {
    "lzw": lambda p: Image.fromarray(GREY).save(p, "TIFF", compression="tiff_lzw"),
    "zstd tiles": lambda p: tifffile.imwrite(p, GREY, compression="zstd", tile=(16, 16)),
    "big-endian": lambda p: tifffile.imwrite(p, GREY, byteorder=">"),
    "rgb": lambda p: tifffile.imwrite(p, np.dstack([GREY] * 3)),
    "rgb planes": lambda p: tifffile.imwrite(p, [GREY] * 3, photometric="rgb", planarconfig=2),
    "16-bit rgb png": lambda p: p.write_bytes(imagecodecs.png_encode(np.dstack([GREY] * 3))),
    "thumbnail": with_thumbnail,
    "marked thumbnail": lambda p: with_thumbnail(p, subfiletype=1),
    "signed": lambda p: tifffile.imwrite(
        p, GREY + np.uint16(32768), description=SIGNED, metadata=None
    ),
}


@pytest.mark.parametrize("name", PICTURES)
def test_pictures_as_programs_save_them(name, tmp_path):
    PICTURES[name](tmp_path / "s")
    assert (rl.read_scan(tmp_path / "s", angles=ANGLES).sinogram() == GREY).all()


def test_an_array_is_read_and_left_unchanged():
    counts = np.ma.masked_array(COUNTS.copy(), COUNTS[3, 0, 4] == COUNTS)
    scan = rl.read_scan(counts, angles=ANGLES, flats=FLATS, darks=DARKS)
    assert np.argwhere(np.isnan(scan.sinogram())).tolist() == [[3, 4]]
    assert (counts.data == COUNTS).all() and scan.path is None


@pytest.mark.parametrize("as_counts", [False, True])
def test_an_axis_along_the_rows_is_recognised(as_counts):
    layers = np.r_[0, 0, np.linspace(0.5, 2, 12), 0, 0]
    upright = SINOGRAM[:, None] * layers[:, None] + np.random.default_rng(0).normal(
        0, 1e-3, (12, 16, 20)
    )
    values = 1000 * np.exp(-upright) if as_counts else upright
    for frames in (values, values.swapaxes(1, 2)):
        scan = rl.read_scan(frames, angles=ANGLES)
        assert scan.sinogram(8) == pytest.approx(upright[:, 8], abs=0.01)
