"""A folder from a Nikon or a SkyScan scanner is read by its settings file."""

import re

import numpy as np
import pytest
import tifffile

import randepi_lab as rl
from randepi_lab.scans.geometry.scanner_search import read_settings

from .samples import ANGLES, STACK, write_frames

FRAMES = np.round(60000 * np.exp(-STACK)).astype(np.uint16)
NIKON = """[XTekCT]
Name=Zähne 2
InputSeparator=_
InputFolderName=
SrcToObject=80.5
SrcToDetector=1000.25
DetectorPixelsX=20
DetectorPixelsY=3
DetectorPixelSizeX=0.2
DetectorPixelSizeY=0.2
DetectorOffsetX=0.0
CentreOfRotationTop=0.35
WhiteLevel=60000.0
Projections=12
InitialAngle=5.5
AngularStep=30.0
Units=mm
[Xrays]
XraykV=100
"""
SKYSCAN = """[System]
Scanner=SkyScan1272
Camera Pixel Size (um)=  9.0
[Acquisition]
Filename Prefix=bone01
Number of Files=  12
Number of Rows= 3
Number of Columns= 20
Camera binning=2x2
Optical Axis (line)= 2
Camera to Source (mm)=200.0
Object to Source (mm)=50.0
Image Pixel Size (um)=4.50
Rotation Step (deg)=14.5
Use 360 Rotation=NO
Flat Field Correction=ON
Scanning Trajectory=ROUND
[File name convention]
Filename Prefix=bone01_rec
"""


def changed(text, changes):
    for key, value in changes.items():
        text, found = re.subn(rf"(?m)^{re.escape(key)}=.*", f"{key}={value}", text, count=1)
        assert found
    return text


def nikon(folder, frames=FRAMES, **changes):
    write_frames(folder, "Zähne 2_{:04}.tif", frames, range(1, len(frames) + 1))
    (file := folder / "scan.xtekct").write_text(changed(NIKON, changes), "utf-8")
    return file


def skyscan(folder, changes=(), frames=FRAMES, prefix="bone01"):
    write_frames(folder, prefix + "{:04}.tif", frames)
    text = changed(SKYSCAN, {"Filename Prefix": prefix, **dict(changes)})
    (file := folder / f"{prefix}.log").write_text(text)
    return file


def lengths(scan):
    return scan.source_origin, scan.source_detector, scan.bin_width, scan.length_unit


def notes(scan):
    return " ".join(scan.notes)


def assert_is_nikon(scan):
    assert lengths(scan) == (80.5, 1000.25, 0.2, "mm")
    assert (scan.kind, scan.assumed) == ("counts", set())
    np.testing.assert_allclose(scan.angles, 5.5 + 30 * np.arange(12))
    np.testing.assert_allclose(scan.sinogram(1), STACK[:, 1], atol=1e-4)


def test_a_nikon_folder_needs_no_keywords(tmp_path):
    file = nikon(tmp_path)
    write_frames(tmp_path, "Zähne 2_slice{}.tif", np.ones((14, 5, 5), np.uint16))
    tifffile.imwrite(tmp_path / "flat.tif", FRAMES[0])
    for path in (tmp_path, file, tmp_path / "*.tif", sorted(tmp_path.glob("*.tif"))[::-1]):
        assert_is_nikon(scan := rl.read_scan(path))
    for said in ("CentreOfRotationTop = 0.35.", "13 more like it", "already corrected", "_volume"):
        assert said in notes(scan)
    with pytest.raises(ValueError, match="is an input"):
        scan.inputs.check_spared(file)


def test_nikon_frames_may_lie_in_a_stated_subfolder(tmp_path):
    file = nikon(tmp_path / "views", InputFolderName="views").rename(tmp_path / "scan.xtekct")
    assert_is_nikon(rl.read_scan(file))
    assert_is_nikon(rl.read_scan(tmp_path))


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-le", "utf-8-sig", "cp1252"])
def test_the_way_that_the_file_was_saved_does_not_matter(tmp_path, encoding):
    text = NIKON.replace(".", ",").replace("=", " = ").replace("\n", " \r\n  ")
    nikon(tmp_path).write_bytes(text.encode(encoding))
    assert_is_nikon(rl.read_scan(tmp_path))


@pytest.mark.parametrize(
    ("name", "head", "line"),
    [
        ("Zähne 2.ang", "Proj\tAngle(deg)\n", "{}:\t{:07.3f}\n"),
        ("_ctdata.txt", "Views\tFrames\n12\t4\nProjection\tAngle(deg)\tTime(s)\n", "{}\t{}\t9\n"),
    ],
)
def test_measured_angles_replace_the_nominal_ones(tmp_path, name, head, line):
    nikon(tmp_path)
    angles = (100 + 30 * np.arange(12) + np.random.default_rng(0).normal(0, 0.1, 12)).round(3)
    lines = [line.format(k, angle % 360) for k, angle in enumerate(angles, 1)]
    (file := tmp_path / name).write_text(head + "".join(lines))
    np.testing.assert_allclose((scan := rl.read_scan(tmp_path)).angles, angles)
    assert file in scan.inputs.files
    file.write_text(head + "".join(lines[:-1]))
    with pytest.raises(ValueError, match="11 angles for 12 projections"):
        rl.read_scan(tmp_path)


def test_nikons_extra_frame_is_left_out_with_a_note(tmp_path):
    assert_is_nikon(scan := rl.read_scan(nikon(tmp_path, FRAMES[[*range(12), 0]])))
    assert "13 frames, so the last is left out" in notes(scan)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"Projections": 13}, "Projections=13, but there are 12 frames"),
        ({"Projections": 10}, "Projections=10, but there are 12 frames"),
        ({"DetectorPixelsX": 40}, "0.2 if they were cropped, and 0.4 if they were binned"),
        ({"SrcToObject": ""}, "does not state SrcToObject"),
        ({"SrcToObject": "nan"}, "not a plain number"),
        ({"SrcToObject": "80\nSrcToObject=90"}, "gives SrcToObject twice"),
        ({"SrcToDetector": "1,000"}, "another decimal mark"),
        ({"SrcToDetector": 10}, "nearer to the source"),
        ({"Units": "inch"}, "no known unit"),
        ({"Units": "mm\nObjectTilt=30"}, "laminography"),
        ({"Name": "other"}, "no image has the name"),
    ],
)
def test_a_fault_is_an_error_or_with_the_users_angles_a_note(tmp_path, changes, cause):
    nikon(tmp_path, **changes)
    with pytest.raises(ValueError, match=cause):
        rl.read_scan(tmp_path)
    scan = rl.read_scan(tmp_path, angles=ANGLES)
    assert cause in notes(scan)
    assert scan.shape == FRAMES.shape
    assert (scan.source_origin is None) == ("Projections" not in changes)


@pytest.mark.parametrize(("number", "cause"), [(1, "are missing"), (5, "is not the frame that")])
def test_the_extra_frame_does_not_hide_a_missing_one(tmp_path, number, cause):
    nikon(tmp_path, FRAMES[[*range(12), 0]])
    (tmp_path / f"Zähne 2_{number:04}.tif").unlink()
    with pytest.raises(ValueError, match=cause):
        rl.read_scan(tmp_path)


def test_keywords_win(tmp_path):
    nikon(tmp_path, DetectorPixelSizeY=0.4)
    assert rl.read_scan(tmp_path).bin_height == 0.4
    assert rl.read_scan(tmp_path, bin_height=0.3).bin_height == 0.3
    assert lengths(rl.read_scan(tmp_path, bin_width=0.4)) == (80.5, 1000.25, 0.4, "mm")
    scan = rl.read_scan(tmp_path, source_origin=70, flats=30000)
    assert lengths(scan) == (70, 1000.25, 0.2, "mm")
    np.testing.assert_allclose(scan.sinogram(), STACK[:, 0] - np.log(2), atol=1e-4)
    scan = rl.read_scan(tmp_path, angles=ANGLES)
    np.testing.assert_array_equal(scan.angles, ANGLES)
    assert scan.source_origin == 80.5
    assert "are from scan.xtekct" in notes(scan)
    assert lengths(rl.read_scan(tmp_path, angles=ANGLES, bin_width=2)) == (None, None, 2, None)
    np.savetxt(tmp_path / "angles.txt", ANGLES)
    np.testing.assert_allclose(rl.read_scan(tmp_path).angles, ANGLES)


def test_frames_that_were_converted_are_not_taken_for_counts(tmp_path):
    scan = rl.read_scan(nikon(tmp_path, STACK))
    np.testing.assert_allclose(scan.sinogram(), STACK[:, 0])


def test_several_settings_files_must_agree(tmp_path):
    file = nikon(tmp_path)
    (copy := tmp_path / "scan_01.xtekct").write_text(changed(NIKON, {"XraykV": 9}), "utf-8")
    assert_is_nikon(rl.read_scan(tmp_path))
    copy.write_text(changed(NIKON, {"SrcToObject": 90}), "utf-8")
    with pytest.raises(ValueError, match="disagree on SrcToObject"):
        rl.read_scan(tmp_path)
    assert_is_nikon(rl.read_scan(file))


def test_spiral_scans_are_refused(tmp_path):
    helix = nikon(tmp_path / "a").rename(tmp_path / "a" / "scan.xtekhelixct")
    for file in (helix, skyscan(tmp_path / "b", {"Scanning Trajectory": "SPIRAL"})):
        with pytest.raises(ValueError, match="not a circular"):
            rl.read_scan(file.parent)


def test_a_skyscan_folder_needs_no_keywords(tmp_path):
    file = skyscan(tmp_path)
    write_frames(tmp_path, "bone01_rec{:04}.tif", np.ones((12, 20, 20), np.uint8))
    for end in ("_spr", "_arc", "_pp1", "_pp2"):
        tifffile.imwrite(tmp_path / f"bone01{end}.tif", FRAMES[0])
    (copy := tmp_path / "bone01_rec.log").write_text(SKYSCAN)
    (tmp_path / "bone01_TS.csv").write_text("0, 0.1, 0.2\n")
    (tmp_path / "copy.log").write_bytes(b"\0\1 copied 12 files")
    for path in (tmp_path, file, copy):
        scan = rl.read_scan(path)
        assert lengths(scan) == (50, 200, 0.018, "mm")
        assert (scan.shape, scan.kind, scan.assumed) == (FRAMES.shape, "counts", set())
        np.testing.assert_allclose(scan.angles, ANGLES)
        np.testing.assert_allclose(scan.sinogram(), STACK[:, 0], atol=2e-3)
        assert {file, copy} <= set(scan.inputs.files)
    assert scan.central_row == 0  # The log counts the three rows from the bottom.


def test_an_unrelated_log_is_ignored(tmp_path):
    skyscan(tmp_path).write_text("[Acquisition]\nExposure=3\n")
    with pytest.raises(ValueError, match="holds no angles"):
        rl.read_scan(tmp_path)
    assert ".log" not in notes(rl.read_scan(tmp_path, angles=ANGLES))


def test_the_calibrated_pixel_size_overrules_the_cameras(tmp_path):
    scan = rl.read_scan(skyscan(tmp_path, {"Image Pixel Size (um)": 5}))
    assert scan.bin_width == pytest.approx(0.02)
    assert "not the 18 µm" in notes(scan)


def test_a_full_turn_may_repeat_its_first_angle(tmp_path):
    turn = {"Use 360 Rotation": "YES", "Rotation Step (deg)": 30, "Number of Files": 13}
    assert "at 360 degrees is missing" in notes(rl.read_scan(skyscan(tmp_path, turn)))
    scan = rl.read_scan(skyscan(tmp_path, turn, FRAMES[[*range(12), 0]]))
    np.testing.assert_allclose(scan.angles, 30 * np.arange(13))
    with pytest.raises(ValueError, match="span 180 degrees"):
        rl.read_scan(skyscan(tmp_path, turn | {"Rotation Step (deg)": 15}))
    with pytest.raises(ValueError, match="Files=12, but there are 13 frames"):
        rl.read_scan(skyscan(tmp_path))


def test_a_connected_scan_is_read_one_part_at_a_time(tmp_path):
    skyscan(tmp_path, prefix="bone~00")
    upper = skyscan(tmp_path, frames=FRAMES[:, ::-1], prefix="bone~01")
    with pytest.raises(ValueError, match="parts of a connected scan"):
        rl.read_scan(tmp_path)
    for path in (upper, tmp_path / "bone~01*"):
        np.testing.assert_allclose(rl.read_scan(path).sinogram(), STACK[:, 2], atol=2e-3)


@pytest.mark.parametrize(
    ("name", "frames", "last", "voxel"),
    [
        ("nikon.xtekct", 3142, 365.733, 0.0136092),
        ("skyscan_a.log", 319, 190.8, 0.00855949),
        ("skyscan_b.log", 3979, 198.9, 0.00165905),
    ],
)
def test_real_settings_give_the_makers_own_voxel_size(scans, name, frames, last, voxel):
    settings = read_settings(scans / "metadata" / name)
    settings.check_circular()
    origin, detector = map(settings.positive, settings.DISTANCES.values())
    assert settings.pitch([]) * origin / detector == pytest.approx(voxel, rel=5e-4)
    assert settings.angles(frames, [])[-1] == pytest.approx(last, abs=1e-3)


PHOENIX = """[Geometry]
FDD=800.0
FOD=50.0
VoxelSizeX=0.025
VoxelSizeY=0.05
cy=2.5
CalibValue=1.25
[CT]
NumberImages=12
RotationSector=360.0
[Helixscan]
Active=0
[Image]
DimX=20
DimY=3
FreeRay=60000
[Detector]
PixelsizeX=0.2
PixelsizeY=0.4
Binning=1
[CalibValue]
NumberImages=18
"""


def phoenix(folder, frames=FRAMES, **changes):
    write_frames(folder, "gear{:05}.tif", frames, range(1, len(frames) + 1))
    (file := folder / "gear.pca").write_text(changed(PHOENIX, changes))
    return file


@pytest.mark.parametrize("frames", [FRAMES, np.concatenate([FRAMES, FRAMES[:1]])])
def test_a_phoenix_folder_needs_no_keywords(frames, tmp_path):
    for path in (phoenix(tmp_path, frames), tmp_path):
        scan = rl.read_scan(path)
        assert lengths(scan) == (50, 800, pytest.approx(0.4), "mm")
        assert (scan.bin_height, scan.central_row) == (pytest.approx(0.8), 2.5)
        np.testing.assert_allclose(scan.angles, 30 * np.arange(12))
        np.testing.assert_allclose(scan.sinogram(1), STACK[:, 1], atol=1e-4)
        assert "CalibValue = 1.25" in notes(scan) and "mirror image" in notes(scan)


def test_a_phoenix_helix_is_refused(tmp_path):
    with pytest.raises(ValueError, match="no circular scan"):
        rl.read_scan(phoenix(tmp_path, Active=1))


def test_nikon_states_the_central_row_and_the_height_unless_the_user_does(tmp_path):
    file = nikon(tmp_path, DetectorPixelSizeY="0.4\nDetectorOffsetY=0.6")
    scan, own = rl.read_scan(file), rl.read_scan(file, central_row=0, bin_height=0.3)
    assert (scan.bin_height, scan.central_row) == pytest.approx((0.4, 2.5))
    assert (own.bin_height, own.central_row, own.other_central_row) == (0.3, 0, None)


def test_a_skyscan_offset_scan_has_stitched_frames(tmp_path):
    stated = {"Number of Columns": "11\nCamera Offset=ON"}
    assert rl.read_scan(skyscan(tmp_path, stated)).shape == (12, 3, 20)
    with pytest.raises(ValueError, match="bin_width="):
        rl.read_scan(skyscan(tmp_path, {"Number of Columns": 11}))


@pytest.mark.parametrize("name", ["scan.xml", "gear.pcr", "settings.ini"])
def test_a_settings_file_that_is_not_used_is_named(name, tmp_path):
    write_frames(tmp_path, "p{}.tif", FRAMES)
    (tmp_path / name).write_text("[Geometry]\nDistance=3\n")
    assert name in notes(rl.read_scan(tmp_path, angles=ANGLES, flats=60000))
