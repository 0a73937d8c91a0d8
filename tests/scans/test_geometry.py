"""Every geometric fact that a file states is used or named."""

import struct

import h5py
import mrcfile
import numpy as np
import pint
import pytest
from nxtomo.application.nxtomo import NXtomo

import randepi_lab as rl

from .samples import ANGLES, COUNTS, FLATS, STACK, assert_reads_right, exchange

UNITS = pint.get_application_registry()


@pytest.fixture
def entry():
    entry = NXtomo()
    detector = entry.instrument.detector
    detector.data = np.r_[FLATS, COUNTS] - 50
    detector.image_key_control = np.r_[1, 1, np.zeros(12, int)]
    detector.x_pixel_size = detector.y_pixel_size = 0.5 * UNITS.mm
    entry.sample.rotation_angle = np.r_[0, 0, ANGLES] * UNITS.degree
    return entry


def read(entry, folder, **keywords):
    entry.save(str(folder / "s.nx"), data_path="/entry", overwrite=True)
    return rl.read_scan(folder / "s.nx", **keywords)


def lengths(scan):
    return scan.source_origin, scan.source_detector, scan.bin_width, scan.length_unit


def test_a_near_source_gives_a_fan_and_keywords_win(entry, tmp_path):
    entry.instrument.source.distance = -0.1 * UNITS.m
    entry.instrument.detector.distance = 20 * UNITS.cm
    scan = read(entry, tmp_path)
    assert lengths(scan) == (100, 300, 0.5, "mm") and "does not use" not in str(scan)
    assert lengths(read(entry, tmp_path, source_origin=120)) == (120, 300, 0.5, "mm")
    assert lengths(read(entry, tmp_path, source_origin=12, length_unit="cm")) == (
        12,
        30,
        0.05,
        "cm",
    )
    scan = read(entry, tmp_path, bin_width=2)
    assert lengths(scan) == (None, None, 2, None) and "source/distance = -0.1 m" in str(scan)
    entry.sample.x_pixel_size = 0.01 * UNITS.mm
    assert read(entry, tmp_path).bin_width == pytest.approx(0.03)


@pytest.mark.parametrize("source", [None, -145 * UNITS.m])
def test_a_far_or_unstated_source_leaves_the_beam_parallel(source, entry, tmp_path):
    entry.instrument.source.distance, entry.instrument.detector.distance = source, 7 * UNITS.cm
    scan = read(entry, tmp_path)
    assert lengths(scan) == (None, None, 0.5, "mm") and "detector/distance = 7 cm" in str(scan)
    assert ("-145 m" in str(scan)) == (source is not None)


def test_nxtomo_facts_are_named_only_if_they_matter(entry, tmp_path):
    detector = entry.instrument.detector
    detector.set_transformation_from_ud_flipped(False)
    entry.sample.x_translation = np.r_[9, 9, np.ones(12)] * UNITS.mm
    assert not read(entry, tmp_path).notes

    detector.set_transformation_from_lr_flipped(True)
    detector.y_pixel_size, detector.x_rotation_axis_pixel_position = 0.75 * UNITS.mm, 8.25
    entry.sample.x_translation = np.r_[9, 9, np.linspace(1, 2, 12)] * UNITS.mm
    read(entry, tmp_path)
    with h5py.File(tmp_path / "s.nx", "r+") as file:
        group = file["entry/instrument/detector"]
        group.update(y_flipped=True, x_flipped=False, field_of_view="Half", tilt_angle=0.3)
    assert_reads_right(scan := rl.read_scan(tmp_path / "s.nx"))
    for fact in (
        "flipped from left to right",
        "x_rotation_axis_pixel_position = 8.25",
        "x_translation = 1 to 2 mm",
        "y_flipped = True",
        "field_of_view = Half",
        "tilt_angle = 0.3",
    ):
        assert fact in str(scan)
    assert "x_flipped" not in str(scan) and not scan.assumed
    assert scan.bin_height == pytest.approx(0.75)


def test_data_exchange_names_its_lengths(tmp_path):
    with h5py.File(exchange(tmp_path / "s.h5"), "r+") as file:
        file["measurement/instrument/detector/actual_pixel_size_x"] = 0.65
        file["measurement/instrument/detector/actual_pixel_size_x"].attrs["units"] = "um"
        file["measurement/instrument/sample/detector_distance"] = [25.0]
        file["measurement/instrument/monochromator/pitch"] = 1.5
    scan = rl.read_scan(tmp_path / "s.h5")
    assert "pixel_size_x = 0.65 um" in str(scan) and "detector_distance = 25" in str(scan)
    assert "pitch" not in str(scan) and scan.bin_width is None


@pytest.mark.parametrize(("end", "assumed"), [(0, {"angles"}), (360, set())])
def test_angles_are_assumed_unless_their_range_is_recorded(end, assumed, tmp_path):
    with h5py.File(exchange(tmp_path / "s.h5", theta=None), "r+") as file:
        file.update({"setup/rotation_start": 0, "setup/rotation_end": end})
    assert rl.read_scan(tmp_path / "s.h5").assumed == assumed


def tilt_series(path, frames, *labels):
    with mrcfile.new(path, np.ascontiguousarray(frames, "f4")) as file:
        for label in labels:
            file.add_label(label)
    return path


@pytest.mark.parametrize(
    ("angle", "lean"), [(-94.5, "4.5"), (85.3, "4.7"), (178, "2"), (-11, "11")]
)
def test_the_stated_tilt_axis_orients_the_frames(angle, lean, tmp_path):
    frames = STACK.swapaxes(1, 2) if 45 < abs(angle) < 135 else STACK
    path = tilt_series(tmp_path / "s.mrc", frames, f"  Tilt axis angle = {angle}, binning = 1")
    assert_reads_right(scan := rl.read_scan(path, angles=ANGLES), 1e-6)
    assert f"{angle} degrees" in str(scan) and f"lean of {lean} " in str(scan) and not scan.assumed


def test_an_aligned_series_is_not_turned_again(tmp_path):
    labels = "Tilt axis angle = 85.3", "NEWSTACK: Images copied, transformed"
    scan = rl.read_scan(tilt_series(tmp_path / "s.mrc", STACK, *labels), angles=ANGLES)
    assert_reads_right(scan, 1e-6)
    assert "85.3" in str(scan) and scan.assumed == {"axes"}


def test_an_mdoc_file_gives_the_angles_and_the_axis(tmp_path):
    sections = [f"[ZValue = {k}]\r\nTiltAngle = {a}\r\n" for k, a in enumerate(ANGLES)]
    title = "[T =   Tilt axis angle = 90.0, binning = 1]\r\n"
    (tmp_path / "s.mrc.mdoc").write_text(title + "".join(reversed(sections)))
    assert_reads_right(rl.read_scan(tilt_series(tmp_path / "s.mrc", STACK.swapaxes(1, 2))), 1e-6)
    (tmp_path / "s.mrc.mdoc").write_text("".join(sections[:3] + sections[4:]))
    with pytest.raises(ValueError, match=r"mdoc: .* each ZValue"):
        rl.read_scan(tmp_path / "s.mrc")


@pytest.mark.parametrize(("flags", "largest", "dtype"), [(0, 0, "u1"), (1, 255, "i1")])
def test_imod_says_whether_bytes_are_signed(flags, largest, dtype, tmp_path):
    stored = (STACK * 120).astype("u1")
    with mrcfile.new(tmp_path / "s.mrc", stored.view("i1")) as file:
        file.header.dmax = largest
    with (tmp_path / "s.mrc").open("r+b") as file:
        file.seek(152)
        file.write(b"IMOD" + struct.pack("<i", flags))
    scan = rl.read_scan(tmp_path / "s.mrc", angles=ANGLES, kind="attenuation")
    assert (scan.sinogram(1) == stored.view(dtype)[:, 1]).all()
