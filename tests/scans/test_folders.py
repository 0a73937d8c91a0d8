import numpy as np
import pytest
import tifffile

import randepi_lab as rl
from randepi_lab.scans import sources

from .samples import ANGLES, COUNTS, DARKS, FLAT, FLATS, STACK, assert_reads_right, write_frames


@pytest.mark.parametrize(
    ("frames", "flats", "darks"),
    [
        ("p{}.TIF", "Flat{}.tif", "DARK_{}.tiff"),
        ("white_oak-{:03}.tif", "white_oak-flat-{}.tif", "white_oak-dark-{}.tif"),
        ("white_oak_{}.tif", "ob_{}.tif", "dark_ref_{}.tif"),
        ("radios/a{}.tif", "flat fields/a{}.tif", "darks/a{}.tif"),
    ],
)
def test_a_folder_is_sorted_by_role_and_number(frames, flats, darks, tmp_path):
    folder = tmp_path / "scan [1]"
    for pattern, images in ((frames, COUNTS), (flats, FLATS), (darks, DARKS)):
        write_frames(folder, pattern, images)
    for name in ("._p0.TIF", "Thumbs.db", "log.txt"):
        (folder / name).write_bytes(b"\0\5\26\7")
    np.savetxt(folder / "angles.txt", ANGLES)
    assert_reads_right(rl.read_scan(folder))


def test_patterns_and_lists_and_signed_numbers(tmp_path):
    files = write_frames(tmp_path, "tilt_{}.tif", COUNTS, (ANGLES - 80).tolist())
    write_frames(tmp_path, "f{}.tif", FLATS)
    options = {"flats": tmp_path / "f*.tif", "darks": write_frames(tmp_path, "d{}.tif", DARKS)}
    for given in (tmp_path / "tilt*", files, sorted(map(str, files))):
        assert_reads_right(rl.read_scan(given, angles=ANGLES, **options))
    order = np.random.default_rng(0).permutation(12)
    scan = rl.read_scan([files[k] for k in order], angles=ANGLES[order], **options)
    assert scan.sinogram() == pytest.approx(STACK[order, 0])


@pytest.mark.parametrize("numbered", [True, False])
def test_flats_before_and_after_are_interpolated(numbered, tmp_path):
    fading = 1 - 0.3 * (np.arange(12) + 0.5)[:, None, None] / 12
    write_frames(tmp_path, "tomo_{}.tif", FLAT * fading * np.exp(-STACK), range(1, 13))
    names = [0, 13] if numbered else ["before", "after"]
    write_frames(tmp_path, "flat_{}.tif", [FLAT, 0.7 * FLAT], names)
    assert_reads_right(rl.read_scan(tmp_path, angles=ANGLES))


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda p: (p / "p7.tif").unlink(), "frame 7 is missing, between p6.tif and p8.tif"),
        (lambda p: tifffile.imwrite(p / "p0.tif", np.ones((5, 20))), r"p0.tif has shape \(5, 20\)"),
        (lambda p: (p / "p4.tif").write_bytes((p / "p4.tif").read_bytes()[:300]), "p4.tif"),
        (lambda p: write_frames(p, "q{}.tif", COUNTS), "several series"),
        (lambda p: write_frames(p, "p03.tif", COUNTS[:1]), "the same number"),
    ],
)
def test_a_faulty_folder_is_named(spoil, cause, tmp_path):
    write_frames(tmp_path, "p{}.tif", COUNTS)
    spoil(tmp_path)
    with pytest.raises(ValueError, match=cause):
        rl.read_scan(tmp_path, angles=ANGLES)


def test_a_stack_decodes_each_frame_once(tmp_path, monkeypatch):
    write_frames(tmp_path / "frames", "p{}.tif", STACK)
    scan, opened, original = (
        rl.read_scan(tmp_path / "frames", angles=ANGLES),
        [],
        sources.open_arrays,
    )
    monkeypatch.setattr(sources, "open_arrays", lambda path: opened.append(path) or original(path))
    rl.reconstruct(scan, [2, 0, 1], sigma=0.1, output=tmp_path / "out.tif")
    assert len(opened) == 12
