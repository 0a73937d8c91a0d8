"""Many rows: run on any executor, stored as they finish, resumed after a kill."""

import hashlib
import json
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import as_completed
from contextlib import closing, suppress
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from ..scans.scan import Scan, input_files
from ..support import archive
from ..support.checks import Array, check_fits
from ..support.display import Summary
from ..support.progress import progress_bar
from . import output
from .slices import Settings, reconstruct_row, record_of

Record = dict[str, Any]


class Stack(Summary):
    """Reconstructed rows.

    Attributes
    ----------
    image : array
        rows x size x size, in float32. With an output file, it is read from there on first use.
    row, center, sigma : array
    status, notes : list
        For each row, as in `Slice`.
    """

    def __init__(self, records: list[Record], images: Array | Path) -> None:
        self.row, self.center, self.sigma = (
            np.array([record[name] for record in records]) for name in ("row", "center", "sigma")
        )
        self.status = [record["status"] for record in records]
        self.notes = [tuple(record["notes"]) for record in records]
        self._images = images

    @cached_property
    def image(self) -> Array:
        if not isinstance(self._images, Path):
            return self._images
        images = output.read(self._images)
        return images.reshape(-1, *images.shape[-2:])

    def _facts(self) -> dict[str, str]:
        return {
            "rows": f"{self.row.size}, from {self.row.min()} to {self.row.max()}",
            "centre": f"bin {self.center.min():.1f} to {self.center.max():.1f}",
            "sigma": f"{self.sigma.min():.3g} to {self.sigma.max():.3g}",
            "status": ", ".join(f"{self.status.count(s)} {s}" for s in sorted(set(self.status))),
        }


def reconstruct_stack(
    scan: Scan,
    rows: Sequence[int],
    settings: Settings,
    executor: Any,
    path: Path | None,
    progress: bool | None,
) -> Stack:
    side = scan.shape[2] // settings.binning
    shape = (len(rows), side, side)
    if path is None:
        check_fits(8.0 * len(rows) * side**2, "without output=, the stack")
        with closing(_finished(scan, rows, settings, executor, progress)) as finished:
            done = {record["row"]: (record, image) for record, image in finished}
        return Stack([done[row][0] for row in rows], np.array([done[row][1] for row in rows]))

    job = settings.describe(scan) | {"fingerprint": _fingerprint(scan)}
    if path.exists() and (records := _completed(path, job, rows)):
        return Stack(records, path.absolute())
    folder = path.with_name(f"{path.name}.parts")
    parts = {row: folder / f"row_{row:06d}.npz" for row in rows}
    stored = {row: _stored(part, job)[0] for row, part in parts.items() if part.exists()}
    if path.exists() and len(stored) < len(rows):  # Else the last run died while finishing.
        raise ValueError(
            f"output {path} exists and holds something else: delete it or name another"
        )

    missing = [row for row in rows if row not in stored]
    with closing(_finished(scan, missing, settings, executor, progress)) as finished:
        for record, image in finished:
            stored[record["row"]] = record
            arrays = {"image": image, "record": json.dumps(record), "job": _digest(job)}
            archive.save(parts[record["row"]], "slice", arrays)
    records = [stored[row] for row in rows]
    output.write(path, (_stored(parts[row], job)[1] for row in rows), shape, job, records)
    for part in parts.values():
        part.unlink()
    with suppress(OSError):  # The folder stays if it holds other rows.
        folder.rmdir()
    return Stack(records, path.absolute())


def _work(scan: Scan, row: int, settings: Settings) -> tuple[Record, Array]:
    done = reconstruct_row(scan, row, settings, progress=False)
    if done.status == "stopped":
        raise KeyboardInterrupt
    return record_of(done), done.image.astype(np.float32)


def _finished(
    scan: Scan, rows: Sequence[int], settings: Settings, executor: Any, progress: bool | None
) -> Generator[tuple[Record, Array], None, None]:
    """Yield rows as they finish. A row that fails is reported after the others are through."""
    failures: dict[int, Exception] = {}
    with (
        progress_bar(progress, "reconstruct", len(rows), "row") as bar,
        closing(_outcomes(scan, rows, settings, executor)) as outcomes,
    ):
        for row, outcome in outcomes:
            try:
                yield outcome()
            except ValueError as error:
                failures[row] = error
            bar.update()
    if failures:
        first = failures[min(failures)]
        raise ValueError(f"rows {sorted(failures)} failed, the first because: {first}") from first


def _outcomes(
    scan: Scan, rows: Sequence[int], settings: Settings, executor: Any
) -> Generator[tuple[int, Callable[[], tuple[Record, Array]]], None, None]:
    if executor is None:
        yield from ((row, partial(_work, scan, row, settings)) for row in rows)
        return
    futures = {executor.submit(_work, scan, row, settings): row for row in rows}
    try:
        for future in as_completed(futures):
            yield futures.pop(future), future.result
    finally:
        for future in futures:
            future.cancel()


def _fingerprint(scan: Scan) -> str:
    """Identify the readings by the files' sizes and times, and how they are read by one row."""
    files = [(file.stat().st_size, file.stat().st_mtime_ns) for file in input_files(scan)]
    middle = np.nan_to_num(scan.sinogram(scan.shape[1] // 2)).astype(np.float32)
    return _digest([files, hashlib.sha256(middle.tobytes()).hexdigest()])


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def _stored(part: Path, job: Record) -> tuple[Record, Array]:
    arrays = archive.load(part, "slice")
    if str(arrays["job"]) != _digest(job):
        raise ValueError(
            f"{part.parent} holds slices from another scan or other settings: "
            "delete it or name another output"
        )
    return json.loads(str(arrays["record"])), arrays["image"]


def _completed(path: Path, job: Record, rows: Sequence[int]) -> list[Record]:
    """Return the records of an output that this very job has finished, or none."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        document = json.loads(output.settings_path(path).read_text(encoding="utf-8"))
        if document["settings"] == job and [r["row"] for r in document["slices"]] == list(rows):
            return list(document["slices"])
    return []
