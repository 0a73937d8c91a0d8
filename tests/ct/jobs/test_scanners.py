"""A scanner's real geometry and handedness, on exact line integrals of ellipsoids."""

import json
from dataclasses import replace

import mrcfile
import numpy as np
import pytest
import SimpleITK
import tifffile

import randepi_lab as rl
from benchmarks.scanners import Cone, reconstructed
from randepi_lab.cli.command import main
from randepi_lab.scans.geometry.convention import Convention

from ...conftest import relative
from ...scans.samples import write_frames
from ...scans.test_scanner_folders import nikon, skyscan

TURN = np.arange(36) * 10.0
BODY = [
    ((0, 0, 0), (12, 9, 9), 0.05),
    ((5, -2, 3), (3, 3, 3), 0.05),
    ((-4, 3, -3), (3, 3, 2), -0.04),
]
#: Four balls in a right-handed frame, from the faintest to the densest.
CORNERS = np.array([(-4.0, -4, -4), (6, -3, -3), (-3, 6, -3), (-3, -3, 6)])


def noisy(views):
    return views + np.random.default_rng(1).normal(0, 0.004, views.shape)


def raised(parts, height, scale=1):
    return [
        (scale * np.add(c, (0, 0, height)), scale * np.array(r), v / scale) for c, r, v in parts
    ]


def counts(views):
    return np.round(60000 * np.exp(-noisy(views).clip(-0.05))).astype(np.uint16)


@pytest.mark.slow
def test_an_offset_row_tall_elements_a_crop_a_lean_and_binning_together():
    whole = Cone(44, 72, TURN, 130, shift=1.6, rise=-9.5, aspect=1.5, roll=1.5)
    parts = raised(BODY, 8, scale=2)
    scan = whole.read(noisy(whole.views(parts)), crop=np.s_[6:42, 4:-4])
    volume, warned = reconstructed(scan, binning=2)
    assert volume.status == "converged" and not warned
    assert (volume.pixel_size, volume.slice_spacing) == (2, 3)
    binned = Cone(18, 32, TURN, 65, rise=(whole.central_row - 6.5) / 2 - 8.5, aspect=1.5)
    truth = binned.volume([(c / 2, r / 2, v) for c, r, v in parts])
    assert relative(volume.image, truth) < 0.08


def test_the_public_projector_takes_the_same_geometry():
    cone = Cone(16, 33, TURN[::6], 60, rise=-5, aspect=2)
    parts = raised(BODY, 10)
    keywords = {"source_distance": 60, "detector": (16, 33), "bin_height": 2}
    phi = rl.ConeBeam((16, 33, 33), cone.angles, central_row=cone.central_row, **keywords)
    assert relative(phi @ cone.volume(parts).ravel(), cone.views(parts)) < 0.05


def shadows(place, angles, shape):
    """Return the views of the four balls. `place` gives a point's column, row and magnification."""
    rows, columns = np.indices(shape) - (np.array(shape)[:, None, None] - 1) / 2
    views = np.zeros((len(angles), *shape))
    for view, angle in zip(views, np.radians(angles), strict=True):
        for density, corner in enumerate(CORNERS, 1):
            column, row, zoom = place(*corner, angle)
            squares = ((columns - column) ** 2 + (rows - row) ** 2) / zoom**2
            view += 0.05 * density * np.sqrt((9 - squares).clip(0))
    return views


def handedness(image):
    """Return the sign of the balls' tetrahedron in the axes column, row and slice."""
    from scipy import ndimage

    labels, count = ndimage.label(image > 0.012)
    assert count == 4
    order = 1 + np.argsort(ndimage.sum_labels(image, labels, range(1, 5)))
    centres = np.array(ndimage.center_of_mass(image, labels, order))[:, ::-1]
    return np.sign(np.linalg.det(centres[1:] - centres[0]))


def seen_from_the_source(x, y, z, angle):
    """z is up, the rays run along y, and the turntable turns clockwise as seen from above."""
    zoom = 60 / (60 + y * np.cos(angle) - x * np.sin(angle))
    return zoom * (x * np.cos(angle) + y * np.sin(angle)), -zoom * z, zoom


def as_cil_reads_nikon(x, y, z, angle):
    zoom = 60 / (60 + x * np.sin(angle) - y * np.cos(angle))
    return zoom * (x * np.cos(angle) + y * np.sin(angle)), -zoom * z, zoom


def nikon_folder(folder, views, **changes):
    folder.mkdir()
    sizes = {"DetectorPixelsX": views.shape[2], "DetectorPixelsY": views.shape[1]}
    turn = {"Projections": 36, "InitialAngle": 0, "AngularStep": 10}
    lengths = {"SrcToObject": 60, "SrcToDetector": 120}
    lengths |= {"DetectorPixelSizeX": 2, "DetectorPixelSizeY": 2}
    return nikon(folder, counts(views), **sizes | turn | lengths | changes)


def test_frames_as_seen_from_the_source_give_a_right_handed_volume():
    assert np.linalg.det(CORNERS[1:] - CORNERS[0]) > 0
    views = noisy(shadows(seen_from_the_source, TURN, (27, 27)))
    cone = Cone(27, 27, TURN, 60)
    # The other sense of rotation is found, with a warning, and gives the same hand.
    for sense, expected in ((1, []), (-1, ["negated"])):
        volume, warned = reconstructed(cone.read(views, angles=sense * TURN))
        assert (handedness(volume.image), warned) == (1, expected)


def test_a_nikon_volume_has_the_hand_that_cil_gives_it(tmp_path):
    file = nikon_folder(tmp_path / "scan", shadows(as_cil_reads_nikon, TURN, (27, 28)))
    volume, warned = reconstructed(scan := rl.read_scan(file))
    assert (handedness(volume.image), warned) == (1, [])
    assert relative(rl.reconstruct(scan, 16).image, volume.image[16]) < 0.3


@pytest.mark.parametrize("tilt_axis", [0, 90, 180, -90])
def test_a_tomogram_has_the_hand_that_imod_gives_it(tilt_axis, tmp_path):
    def raw(x, y, z, tilt):
        place = (x * np.cos(tilt) + z * np.sin(tilt) + 1j * y) * 1j ** (tilt_axis / 90)
        return place.real, place.imag, 1

    tilts = np.arange(-80, 81, 5)
    with mrcfile.new(path := tmp_path / "series.mrc") as file:
        file.set_data(noisy(shadows(raw, tilts, (27, 27))).astype(np.float32))
        file.header.label[0] = f"Tilt axis angle = {tilt_axis:.1f}, binning = 1".encode()
    np.savetxt(tmp_path / "series.rawtlt", tilts)
    volume, _ = reconstructed(rl.read_scan(path, kind="attenuation"), max_epochs=20)
    assert handedness(volume.image) == 1


def test_an_output_of_the_other_hand_is_opened_and_never_mixed(tmp_path):
    file = nikon_folder(tmp_path / "scan", shadows(as_cil_reads_nikon, TURN, (27, 28)))
    scan, rows = rl.read_scan(file), [15, 16]
    earlier = replace(scan, convention=Convention())
    with pytest.warns(UserWarning, match="negated"):
        old = np.array(rl.reconstruct(earlier, rows, output=tmp_path / "old.tif").image)
    with pytest.warns(UserWarning) as caught:
        assert (rl.reconstruct(scan, rows, output=tmp_path / "old.tif").image == old).all()
    assert any("without its file's handedness" in str(x.message) for x in caught)
    new = rl.reconstruct(scan, rows, output=tmp_path / "new.tif").image
    assert relative(new, old) > 0.5 and relative(new[:, 26::-1], old[:, :27]) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize(("line", "warnings"), [(24, []), (3, ["central_row"])])
def test_skyscans_optical_axis_is_used_from_the_end_that_fits(line, warnings, tmp_path):
    cone, parts = Cone(28, 33, TURN, 50, rise=-10.5), raised(BODY, 10)
    stated = {"Number of Files": 36, "Number of Rows": 28, "Number of Columns": 33}
    stated |= {"Optical Axis (line)": line, "Rotation Step (deg)": 10, "Use 360 Rotation": "YES"}
    stated |= {"Camera to Source (mm)": 0.9, "Object to Source (mm)": 0.225}
    scan = rl.read_scan(skyscan(tmp_path, stated, counts(cone.views(parts))))
    volume, warned = reconstructed(scan)
    assert warned == warnings and "mirror image" in " ".join(volume.notes)
    assert relative(volume.image * volume.pixel_size, cone.volume(parts)) < 0.1


def test_itk_opens_an_nrrd_file_at_its_true_size(tmp_path):
    cone = Cone(10, 28, TURN[::2], 60, aspect=2)
    lengths = {"source_origin": 600, "source_detector": 2400, "bin_width": 40, "bin_height": 80}
    scan = cone.read(noisy(cone.views(BODY)), **lengths, length_unit="µm")
    volume = rl.reconstruct_volume(scan, output=tmp_path / "v.nrrd")
    opened = SimpleITK.ReadImage(tmp_path / "v.nrrd")
    assert opened.GetSpacing() == pytest.approx((0.01, 0.01, 0.02))
    assert opened.GetDirection() == tuple(np.eye(3).ravel())
    assert (SimpleITK.GetArrayFromImage(opened) == volume.image).all()
    assert (rl.reconstruct_volume(scan, output=tmp_path / "v.nrrd").image == volume.image).all()
    rl.reconstruct(scan, 4, output=tmp_path / "row.nrrd")
    assert SimpleITK.ReadImage(tmp_path / "row.nrrd").GetSize() == (28, 28)


def test_the_command_has_the_keywords(tmp_path):
    cone = Cone(14, 32, TURN[::2], 60, rise=-2, aspect=2)
    views, mask = noisy(cone.views(BODY)), np.ones((14, 32), np.uint8)
    mask[:, 3], views[:, :, 3] = 0, 9
    write_frames(tmp_path / "frames", "p{}.tif", views.astype(np.float32))
    tifffile.imwrite(tmp_path / "mask.tif", mask)
    words = f"reconstruct {tmp_path}/frames -o {tmp_path}/v.tif --volume --angles 0:-340:18"
    words += " --source-origin 60 --source-detector 60 --bin-width 1 --bin-height 2 --sense -1"
    words += f" --central-row 4.5 --crop :-2,1:-1 --mask {tmp_path}/mask.tif --kind attenuation"
    assert main(words.split()) == 0
    truth = replace(cone, rows=12, rise=-1).volume(BODY, 30)
    assert relative(tifffile.imread(tmp_path / "v.tif"), truth) < 0.15
    assert json.loads((tmp_path / "v.tif.json").read_text())["volume"]["warnings"] == []
