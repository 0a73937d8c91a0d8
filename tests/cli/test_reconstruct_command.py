"""The command `randepi-lab reconstruct`."""

import numpy as np
import pytest
import tifffile

import randepi_lab as rl
from benchmarks.phantoms import PHANTOMS, Scanner
from randepi_lab.cli import reconstruct_command
from randepi_lab.cli.command import main
from randepi_lab.ct.calibration.notes import Notes
from randepi_lab.ct.jobs.stacks import Stack

from ..scans.samples import write_frames

SCANNER = Scanner(32, np.linspace(-88, 88, 45), 1)
OPTIONS = ["--angles", "-88:88:45", "--flats", "1000", "--views", "::2"]


@pytest.fixture
def frames(tmp_path):
    lines = np.stack([SCANNER.lines(PHANTOMS[name]) for name in ("pebble", "trunk")], axis=1)
    write_frames(tmp_path / "frames", "p{}.tif", 1000 * np.exp(-lines))
    return tmp_path / "frames"


def test_a_row_is_what_the_functions_give(frames, tmp_path, capsys):
    assert main(["reconstruct", str(frames), "-o", str(tmp_path / "a.tif"), *OPTIONS]) == 0
    done = rl.reconstruct(
        rl.read_scan(frames, angles=SCANNER.angles, flats=1000), views=slice(0, 45, 2)
    )
    assert (tifffile.imread(tmp_path / "a.tif") == done.image.astype("f4")).all()
    assert (tmp_path / "a.tif.png").read_bytes().startswith(b"\x89PNG")
    assert done.notes[0] in capsys.readouterr().out


def test_a_stack_passes_on_its_workers_warnings_and_is_not_done_twice(frames, tmp_path, capsys):
    words = ["reconstruct", str(frames), "-o", str(tmp_path / "a.h5"), "--row=all", *OPTIONS]
    assert main([*words, "--workers", "2"]) == 0
    printed = capsys.readouterr()
    assert "grey levels may be offset. (row 1)" in printed.err
    lines = [line.split() for line in printed.out.splitlines()]
    top = lines.index(["Row", "Centre", "Sigma", "Status"])
    assert [line[::3] for line in lines[top + 1 : top + 3]] == [[k, "converged"] for k in "01"]
    written = (tmp_path / "a.h5").stat().st_mtime_ns
    assert main(words) == 0 and (tmp_path / "a.h5").stat().st_mtime_ns == written


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ([], "pass --angles, as a list or a text file"),
        ([*OPTIONS, "--row", "x"], "--row must be a whole number"),
        ([*OPTIONS, "--workers", "0"], "--workers must be"),
        ([*OPTIONS, "--max-epochs", "0"], ": --max-epochs must be"),
        ([*OPTIONS, "--source-origin", "9"], "also needs --source-detector and --bin-width"),
        ([*OPTIONS, "--kind", "attenuation"], "do not apply to --kind attenuation"),
    ],
)
def test_a_failure_is_one_line(frames, words, cause, tmp_path, capsys):
    assert main(["reconstruct", str(frames), "-o", str(tmp_path / "a.tif"), *words]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line and list(tmp_path.iterdir()) == [frames]


@pytest.mark.filterwarnings("default::randepi_lab.ConvergenceWarning")
def test_a_row_that_does_not_converge_is_explained_in_flags(frames, tmp_path, capsys):
    words = ["-o", str(tmp_path / "a.tif"), "--max-epochs", "1", "--tol", "1e-9", *OPTIONS]
    assert main(["reconstruct", str(frames), *words]) == 1
    printed = capsys.readouterr()
    for text in (printed.out, printed.err):
        assert "--max-epochs" in text and "max_epochs" not in text and "as start" not in text


def test_the_users_file_names_are_printed_as_they_are(frames, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tifffile.imwrite(frames / "angles=3.tif", np.ones((2, 32)))
    assert main(["reconstruct", "frames", "-o", "rings=True x.tif", *OPTIONS]) == 0
    printed = capsys.readouterr().out
    assert "angles=3.tif is not taken as a frame" in printed
    assert "Wrote rings=True x.tif, with rings=True x.tif.json" in printed

    write_frames(tmp_path / "kind=a", "scan.tif", np.ones((1, 8, 8)))
    assert main(["reconstruct", "kind=a/scan.tif", "-o", "a.tif"]) == 2
    assert "kind=a/scan.tif: it holds no angles: pass --angles" in capsys.readouterr().err


def test_the_report_on_thousands_of_rows_is_short(frames, tmp_path, capsys, monkeypatch):
    records = [
        {"row": k, "center": 15.5, "sigma": 0.01, "status": "converged", "notes": [f"{k}.", "All."]}
        for k in range(3000)
    ]
    records = [Notes().record() | record for record in records]
    records[1234]["status"] = "max_epochs"
    stack = Stack(records, np.zeros((3000, 4, 4)))
    monkeypatch.setattr(reconstruct_command, "reconstruct", lambda *_, **__: stack)
    assert main(["reconstruct", str(frames), "-o", str(tmp_path / "a.h5"), *OPTIONS]) == 1
    printed = capsys.readouterr().out
    assert len(printed.splitlines()) < 50
    assert "2999 converged, 1 reached --max-epochs" in printed
    assert "2999    15.5   0.01  converged" in printed and "Rows 0 to 2999: All." in printed


@pytest.mark.parametrize(("rows", "status"), [("all", 0), ("0:1", 2)])
def test_a_dead_row_is_listed_and_fails_only_alone(rows, status, tmp_path, capsys):
    lines = np.stack([SCANNER.lines(PHANTOMS["pebble"])] * 2, axis=1)
    np.save(scan := tmp_path / "scan.npy", 1000 * np.exp(-lines) * [[0], [1]])
    words = ["reconstruct", str(scan), "-o", str(tmp_path / "a.tif"), "--row", rows, *OPTIONS]
    assert main(words) == status
    printed = capsys.readouterr()
    assert ["0", "-", "-", "no_data"] in [line.split() for line in printed.out.splitlines()]
    assert printed.err.count("filled with NaN") == 1 and (tmp_path / "a.tif.png").exists()


def test_the_default_row_is_named_before_and_after_the_work(frames, tmp_path, capsys):
    assert main(["reconstruct", str(frames), "-o", str(tmp_path / "a.tif"), *OPTIONS]) == 0
    for text in capsys.readouterr().out.split("converged"):
        assert "row 0 of the 2 rows: pass --volume or --row all" in text
