"""`Store`, which owns an output: its name, its lock, its parts, its JSON and its final write.

For an output named out.tif, these files lie in its folder:

    out.tif         the image
    out.tif.json    its *document*: the settings, the records, and a hash of out.tif
    out.tif.parts/  unfinished work, in *parts*: the rows of a stack, or a solver's state
    .out.tif.*.lock the lock
    .out.tif.*.json the next document, while a new image takes its place

Every file is written under a temporary name and then renamed. The next document is written before
the image is renamed, and is itself renamed after that. So wherever a job is killed, one of the two
documents has the image's hash, and `claimed` can finish the renaming.
"""

import hashlib
import json
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from filelock import FileLock, Timeout

from ...support import archive
from ...support.checks import Array
from ...support.inputs import Inputs
from ...support.signals import clean_termination
from ..calibration.notes import Record
from ..reconstruction.settings import Settings
from . import images, old_formats
from .job import UNFINISHED, Job, Kind, identity

#: The names of the parts of each kind of job, as patterns.
PARTS = {"slice": "slice.npz", "stack": "row_*.npz", "volume": "volume.npz"}
_REMEDY = "delete it or name another output"
_REDO = "delete that file, and the same call does its work again"


class Found(NamedTuple):
    """What a store holds for a job. With no `records`, there is no output yet."""

    #: The records of the job's own output: one for each row of a stack, or one for a volume.
    records: list[Record]
    #: Whether that output is the result. Otherwise the job goes on, and may replace it.
    is_finished: bool


def check_path(path: archive.PathLike, inputs: Inputs) -> Path:
    """Return the output's path, if its format is known and writing it would harm no input."""
    target = archive.check_writable("output", path)
    if target.suffix.lower() not in images.SUFFIXES:
        raise ValueError(
            f"output must end in one of {', '.join(images.SUFFIXES)}, got {target.name}"
        )
    for file in (target, Store(target).document):
        inputs.check_spared(file)
    return target


@contextmanager
def claimed(path: archive.PathLike, inputs: Inputs) -> Iterator["Store"]:
    """Lock an output for the `with` block, and clear away what a killed job has left."""
    store = Store(check_path(path, inputs))
    # The system releases this lock when its process ends, however that happens.
    lock = FileLock(lock_file := archive.hidden_beside(store.path, "lock"), blocking=False)
    with clean_termination():
        try:
            lock.acquire()
        except Timeout:
            raise ValueError(
                f"output {store.path} is in use by a job that is running: wait for it, or name "
                "another output"
            ) from None
        try:
            store.recover()
            yield store
        finally:
            # filelock notices if the file that it locks has been deleted, and tries again. Windows
            # cannot delete an open file, and there `release` does it.
            with suppress(OSError):
                lock_file.unlink()
            lock.release()


class Store:
    """The files of one output. Only the holder of the lock may use it: see `claimed`."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.document = path.with_name(f"{path.name}.json")
        self.folder = path.with_name(f"{path.name}.parts")
        self._next_document = archive.hidden_beside(path, "json")

    def recover(self) -> None:
        """Remove half-written files, and finish a final write that was killed between renames."""
        for target in (self.path, self.document, self._next_document, self.folder):
            archive.remove_partials(target)
        document = _read_document(self._next_document)
        if document and self.path.exists() and document["sha256"] == _file_hash(self.path):
            self._next_document.replace(self.document)
        self._next_document.unlink(missing_ok=True)

    # What is here for a job?

    def look(self, job: Job) -> Found:
        """Return what a stack or a volume finds here. Anything else raises a ValueError."""
        records = self._own_records(job) if self.path.exists() else []
        if records and all(map(job.is_done, records)):
            return Found(records, is_finished=True)
        self._check_no_other_parts(job.kind, f"a {job.kind}")
        return Found(records, is_finished=False)

    def check_free_for_slice(self) -> None:
        """Refuse a single row if it would take the place of anything but another single row."""
        self._check_no_other_parts("slice", "a single row")
        is_slice = _read_document(self.document).get("kind", "slice") == "slice"
        if self.path.exists() and not (is_slice and len(images.stored_shape(self.path) or ()) < 3):
            raise ValueError(
                f"output {self.path} holds a stack or a volume, which a single row may not "
                f"replace: {_REMEDY}"
            )

    def _own_records(self, job: Job) -> list[Record]:
        document = _read_document(self.document)
        if not document and old_formats.lacks_only_document(job, self.row_part):
            return []
        if not _describes(document, job):
            raise ValueError(f"output {self.path} exists and holds something else: {_REMEDY}")
        if "sha256" in document:
            is_whole = document["sha256"] == _file_hash(self.path)
        else:
            is_whole = old_formats.is_whole(self.path, document)
        if not is_whole:
            raise ValueError(
                f"output {self.path} is damaged, or was changed after this job wrote it: {_REMEDY}"
            )
        return [document["volume"]] if job.kind == "volume" else list(document["slices"])

    def _check_no_other_parts(self, kind: Kind, what: str) -> None:
        for other in {"stack", "volume"} - {kind}:
            if any(self.folder.glob(PARTS[other])):
                raise ValueError(
                    f"output {self.path} belongs to an unfinished job, a {other}, which {what} may "
                    f"not replace: name another, or delete {self.folder}"
                )

    # The parts.

    def row_part(self, row: int) -> Path:
        return self.folder / PARTS["stack"].replace("*", f"{row:06d}")

    def state_part(self, kind: Kind) -> Path:
        """Return the part that holds the solver's state, for a single row or a volume."""
        return self.folder / PARTS[kind]

    def save_part(
        self,
        job: Job,
        part: Path,
        arrays: dict[str, Any],
        rows: Iterable[int],
        pieces: Iterable[archive.Piece] = (),
    ) -> None:
        """Store some arrays, marked with the job's settings and with the hashes of some rows."""
        readings = json.dumps({str(row): job.readings[str(row)] for row in rows})
        marks = {"job": job.identity, "readings": readings}
        archive.save(part, _archive_kind(job), arrays | marks, pieces)

    def load_part(self, job: Job, part: Path) -> dict[str, Array]:
        """Return a part's arrays, or none if it is absent. Another job's raises a ValueError."""
        if not part.exists():
            return {}
        arrays = old_formats.upgraded_part(archive.load(part, _archive_kind(job), _REDO), job)
        what = f"{self.folder} holds {'a volume' if job.kind == 'volume' else 'slices'}"
        if str(arrays.pop("job", "")) != job.identity:
            raise ValueError(f"{what} from another scan or other settings: {_REMEDY}")
        if changed := job.changed_rows(json.loads(str(arrays.pop("readings")))):
            raise ValueError(
                f"{what} from another scan, or this one has changed in row {changed[0]}: {_REMEDY}"
            )
        return arrays

    def load_pieces(self, job: Job, part: Path) -> Iterator[archive.Piece]:
        """Yield the pieces of a part that `load_part` has accepted."""
        return archive.load_pieces(part, _archive_kind(job), _REDO)

    def remove_parts(self, job: Job, parts: Iterable[Path]) -> None:
        """Remove those of these parts that are the job's own, and then an empty folder."""
        for part in parts:
            with suppress(ValueError):
                if self.load_part(job, part):
                    part.unlink()
        self._remove_empty_folder()

    def _remove_empty_folder(self) -> None:
        with suppress(OSError):
            self.folder.rmdir()

    def check_disk(self, size: float, what: str) -> None:
        remedy = "free some space, use binning=, or name an output on another disk"
        archive.check_disk(self.path.parent, size, what, remedy)

    # The final write.

    def write(
        self,
        kind: Kind,
        settings: Settings,
        records: list[Record],
        slices: Iterable[Array],
        shape: tuple[int, ...],
        readings: dict[str, str] | None = None,
    ) -> None:
        """Write the output and its document. A later job knows them by the hashes in `readings`."""
        document: Record = {"format_version": archive.FORMAT_VERSIONS["output"], "kind": kind}
        document |= (
            {"slices": [], "volume": records[0]} if kind == "volume" else {"slices": records}
        )
        document |= {"settings": settings.describe()} | ({"readings": readings} if readings else {})
        unit = settings.length_unit or ("unit" if settings.bin_width else "pixel")
        spacing = _spacing(kind, settings, records)
        first = settings.slices[0] if settings.slices else 0
        with archive.atomic(self.path) as scratch:
            images.write(scratch, slices, shape, settings.pixel_size, spacing, unit, first)
            document["sha256"] = _file_hash(scratch)
            with archive.atomic(self._next_document) as text:
                text.write_text(to_json(document, indent=1), encoding="utf-8")
        self._next_document.replace(self.document)
        if kind != "slice" or records[0]["status"] not in UNFINISHED:
            # The state of a single row belongs to an image that is now gone.
            self.state_part("slice").unlink(missing_ok=True)
        self._remove_empty_folder()


def to_json(value: Any, indent: int | None = None) -> str:
    """Return strictly valid JSON, which has null for a number that is not finite."""
    finite = json.loads(json.dumps(value), parse_constant=lambda _: None)
    return json.dumps(finite, indent=indent, allow_nan=False)


def _read_document(path: Path) -> Record:
    """Return a document in today's format, or nothing if it is missing or damaged."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        return old_formats.upgraded_document(json.loads(path.read_text(encoding="utf-8")))
    return {}


def _describes(document: Record, job: Job) -> bool:
    """Say whether a document is that of this very job."""
    with suppress(KeyError, TypeError):
        rows = [record["row"] for record in document["slices"]]
        if document["kind"] != job.kind or (job.kind == "stack" and rows != list(job.rows)):
            return False
        if document["format_version"] == 1:
            return old_formats.is_first_format_of(document["settings"], job)
        return (
            identity(document["settings"]) == job.identity and document["readings"] == job.readings
        )
    return False


def _spacing(kind: Kind, settings: Settings, records: list[Record]) -> float | None:
    """Return the distance from one slice to the next, or None if that varies."""
    if kind == "volume":
        return settings.pixel_size * settings.aspect
    steps = set(np.abs(np.diff([record["row"] for record in records])).tolist()) or {1}
    row_height = settings.pixel_size * settings.aspect / settings.binning
    return steps.pop() * row_height if len(steps) == 1 else None


def _archive_kind(job: Job) -> str:
    return "volume" if job.kind == "volume" else "slice"


def _file_hash(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
