"""The run of a volume: its checkpoint, and where its image goes."""

import math
import shutil
import tempfile
import time
import weakref
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, nullcontext, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from ...scans.rows import RowReader
from ...scans.scan import Scan
from ...solver.compact.teams import Team
from ...support import archive
from ...support.archive import Piece
from ...support.progress import Stages
from ..calibration.notes import Record
from ..reconstruction.outcome import Reconstruction
from ..reconstruction.settings import Settings
from ..reconstruction.survey import Survey
from ..reconstruction.volume.whole import reconstruct_whole
from ..store import images
from ..store.job import Job
from ..store.store import Store
from .starting import Run
from .volume import Volume
from .volume_room import check_room, least_cone

#: A checkpoint is written after this many seconds, or this many times as long as the last one took.
CHECKPOINT_SECONDS, CHECKPOINT_SPACING = 30.0, 20.0
#: The rows that are read together take no more memory than the job's image would, unbinned. Beside
#: a cluster they take this many times less. Fewer than `LEAST_BYTES` would only cost more passes.
CLUSTER_DIVISOR, LEAST_BYTES = 8, 1 << 24


def run_volume(run: Run, team: Team) -> Volume:
    """Open the job's finished output, or else solve the volume and write it."""
    survey, job, store, _ = run
    share = 4 * math.prod(least_cone(survey.scan, job.settings).image_shape)
    share *= job.settings.binning**3
    job.reader.limit_memory(max(share // (1 if team.is_local else CLUSTER_DIVISOR), LEAST_BYTES))
    found = store.look(job) if store else None
    if store and found and found.is_finished:
        volume = _on_disk(survey.scan, job, found.records[0], store.path)
    else:
        with closing(team):
            volume = _solve(run, team)
    if store and volume.status == "converged":
        store.remove_parts(job, [store.state_part("volume")])
    return volume


def _solve(run: Run, team: Team) -> Volume:
    survey, job, store, stages = run
    check = partial(check_room, job.settings, team, store)
    check(cone := least_cone(survey.scan, job.settings))
    checkpoint = Checkpoint(job, store) if store else None
    if checkpoint:
        checkpoint.state()  # Another job's is refused before any long work.
    if not (store or team.is_local):
        _check_temporary_room(4 * math.prod(cone.image_shape))
    job.hash_rows()
    done = reconstruct_whole(survey, job.reader, team, stages, check, checkpoint)

    stages.begin("writing")
    volume = Volume(job, record := done.record(), done)
    if store and volume.status != "stopped":
        volume.write(store)
    if team.is_local:
        return volume
    if store and volume.status == "converged":  # A later run may replace any other output.
        return _on_disk(survey.scan, job, record, store.path)
    return _in_temporary_file(survey.scan, job, done)


def _on_disk(scan: Scan, job: Job, record: Record, path: Path) -> Volume:
    """Return a volume that loads its image from a file when that is asked for."""
    as_then = replace(job.settings, max_epochs=max(record["epochs"], 1))
    again = partial(_solve_again, scan, as_then, job.rows, record)
    return Volume(job, record, again, path.absolute())


def _check_temporary_room(size: float) -> None:
    remedy = "pass output=, or set TMPDIR to a folder on another disk"
    archive.check_disk(Path(tempfile.gettempdir()), size, "the volume", remedy)


def _in_temporary_file(scan: Scan, job: Job, done: Reconstruction) -> Volume:
    """Move a cluster's image into a file, since the volume may be used after the cluster ends."""
    record = done.record()
    _check_temporary_room(4 * math.prod(record["shape"]))
    folder = tempfile.mkdtemp(prefix="randepi-lab-")
    volume = _on_disk(scan, job, record, path := Path(folder, "volume.nrrd"))
    weakref.finalize(volume, shutil.rmtree, folder, ignore_errors=True)
    images.write(path, done.runs_of_slices(), tuple(record["shape"]), 1.0, None, "pixel")
    return volume


def _solve_again(
    scan: Scan, settings: Settings, rows: Sequence[int], record: Record
) -> Reconstruction:
    survey, reader = Survey(scan, rows, settings, is_volume=True), RowReader(scan, rows)
    check = partial(check_room, settings, team := Team(), None)
    check(least_cone(scan, settings))
    survey.keep_sense_of(record, Stages())
    done = reconstruct_whole(survey, reader, team, Stages(), check)
    if done.fitted.status == "stopped":
        raise KeyboardInterrupt
    return done


class Checkpoint:
    """The solver's state and variables, as a part in the store."""

    def __init__(self, job: Job, store: Store) -> None:
        self.job, self.store, self.part = job, store, store.state_part("volume")
        self._due = time.monotonic() + CHECKPOINT_SECONDS

    def state(self) -> str:
        return str(self.store.load_part(self.job, self.part).get("state", ""))

    def pieces(self) -> Iterator[Piece]:
        whole = self.store.load_part(self.job, self.part)  # Format 1 has its arrays whole.
        yield from (Piece(name, 0, np.asarray(values)) for name, values in whole.items())
        yield from self.store.load_pieces(self.job, self.part)

    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def save(self, state: str, pieces: Iterable[Piece], is_last: bool = False) -> None:
        """The last one only guards against a failure to write the output, so it may fail itself."""
        begun = time.monotonic()
        with suppress(OSError) if is_last else nullcontext():
            self.store.save_part(self.job, self.part, {"state": state}, self.job.rows, pieces)
        now = time.monotonic()
        self._due = now + max(CHECKPOINT_SECONDS, CHECKPOINT_SPACING * (now - begun))
