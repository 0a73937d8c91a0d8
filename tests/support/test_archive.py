import numpy as np
import pytest

from randepi_lab.support import archive


def test_a_failed_write_keeps_the_old_file(tmp_path):
    path = tmp_path / "file"
    path.write_text("old")
    with pytest.raises(OSError), archive.atomic(path) as scratch:
        scratch.write_text("half")
        raise OSError
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


def test_whatever_is_saved_can_be_loaded_but_a_compressed_giant_cannot(tmp_path, monkeypatch):
    monkeypatch.setattr(archive, "MAX_BYTES", 1000)
    archive.save(path := tmp_path / "a.npz", "checkpoint", {"u": np.zeros(10_000)})
    assert archive.load(path, "checkpoint")["u"].size == 10_000
    np.savez_compressed(tmp_path / "b.npz", **np.load(path))
    with pytest.raises(ValueError, match="unpacks to more than"):
        archive.load(tmp_path / "b.npz", "checkpoint")


def test_only_a_files_own_partial_files_are_removed(tmp_path):
    names, left = ["a[1].tif", "a[1].tif.png", "x" * 250 + "1", "x" * 250 + "2"], []
    for name in names:
        with archive.atomic(tmp_path / name) as scratch:
            scratch.touch()
        left.append(scratch)
        scratch.touch()
    for name in names[::2]:
        archive.remove_partials(tmp_path / name)
    assert [file.exists() for file in left] == [False, True, False, True]


def test_pieces_are_read_apart_from_the_rest_and_their_damage_is_found(tmp_path):
    path, values = tmp_path / "a.npz", np.arange(6000.0).reshape(2, -1)
    pieces = (archive.Piece("u", k, values[:, k : k + 1000]) for k in (0, 1000, 2000))
    archive.save(path, "volume", {"state": "text"}, pieces)
    assert set(archive.load(path, "volume")) == {"state", "format_version"}
    found = list(archive.load_pieces(path, "volume", ""))
    assert [piece[:2] for piece in found] == [("u", 0), ("u", 1000), ("u", 2000)]
    assert (np.hstack([piece.values for piece in found]) == values).all()

    damaged = bytearray(path.read_bytes())
    damaged[len(damaged) // 2] ^= 1
    path.write_bytes(damaged)
    with pytest.raises(ValueError, match=r"is damaged.*: do this"):
        list(archive.load_pieces(path, "volume", "do this"))
