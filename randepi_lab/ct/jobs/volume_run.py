"""The run of a volume: the refusals that come first, its checkpoint, and its final write."""

import math
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

from ...scans.rows import RowReader
from ...scans.scan import Scan
from ...solver.compact.driver import State
from ...support.memory import check_fits, free_memory
from ...support.progress import Stages
from ..calibration.notes import Record
from ..projectors.fan import least_distance
from ..reconstruction.outcome import Reconstruction
from ..reconstruction.posing import Posed
from ..reconstruction.settings import Settings
from ..reconstruction.survey import Survey
from ..reconstruction.volumes import reconstruct_whole
from ..store.job import Job
from ..store.store import Store
from .starting import Run
from .volume import Volume

#: A run takes at most about this many bytes of memory for each voxel and each binned reading.
VOXEL_BYTES, READING_BYTES = 80, 24
#: Its checkpoint holds six float32 numbers for each voxel, and one for each reading.
STORED_VOXEL_BYTES, STORED_READING_BYTES = 24, 4
#: A checkpoint is written after this many seconds, or this many times as long as the last one took.
CHECKPOINT_SECONDS, CHECKPOINT_SPACING = 30.0, 20.0


def run_volume(run: Run) -> Volume:
    """Open the job's finished output, or else solve the volume and write it."""
    survey, job, store, stages = run
    found = store.look(job) if store else None
    if store and found and found.is_finished:
        as_then = replace(job.settings, max_epochs=max(found.records[0]["epochs"], 1))
        again = partial(_solve_again, survey.scan, as_then, job.rows, found.records[0])
        volume = Volume(job, found.records[0], again, store.path.absolute())
    else:
        check_size(survey.scan, job.settings, store)
        checkpoint = Checkpoint(job, store) if store else None
        if checkpoint:
            checkpoint.load()  # Another job's is refused before any long work.
        job.hash_rows()
        done = reconstruct_whole(
            survey, job.reader, stages, partial(_check_grid, store), checkpoint
        )
        volume = Volume(job, done.record(), done)
        if store and volume.status != "stopped":
            stages.begin("writing")
            volume.write(store)
    if store and volume.status == "converged":
        store.remove_parts(job, [store.state_part("volume")])
    return volume


class Checkpoint:
    """The solver's state, as a part in the store."""

    def __init__(self, job: Job, store: Store) -> None:
        self.job, self.store, self.part = job, store, store.state_part("volume")
        self._due = time.monotonic() + CHECKPOINT_SECONDS

    def load(self) -> State:
        return self.store.load_part(self.job, self.part)

    def save(self, state: State, force: bool) -> None:
        if force or time.monotonic() >= self._due:
            begun = time.monotonic()
            self.store.save_part(self.job, self.part, state, self.job.rows)
            now = time.monotonic()
            self._due = now + max(CHECKPOINT_SECONDS, CHECKPOINT_SPACING * (now - begun))

    def save_last(self, state: State) -> None:
        """Keep the work in case the output cannot be written, which is tried in any case."""
        with suppress(OSError):
            self.save(state, force=True)


def check_geometry(scan: Scan, settings: Settings) -> None:
    """Refuse a scan that has no volume, or whose source would lie inside it."""
    _, rows, bins = scan.shape
    if rows < 2 * settings.binning:
        raise ValueError(
            f"a volume needs two rows after binning, and there are {rows} before it: use less "
            "binning, or reconstruct a single row"
        )
    least = settings.binning * least_distance(bins // settings.binning)
    if settings.geometry(bins).source_distance <= least:
        width, distance = bins * (scan.bin_width or 1), scan.source_detector
        raise ValueError(
            f"the source would lie inside the volume, since the detector is {width:g} wide and "
            f"only {distance:g} from it: check that source_detector and bin_width have one unit"
        )


def check_size(scan: Scan, settings: Settings, store: Store | None) -> None:
    """Refuse a volume that is too large even if its grid need not be widened or lengthened."""
    rows, bins = (side // settings.binning for side in scan.shape[1:])
    _check_room(rows * bins**2, len(settings.views) * rows * bins, settings.binning, store)


def _check_grid(store: Store | None, posed: Posed) -> None:
    voxels = math.prod(posed.projector(posed.angles).grid_shape)
    _check_room(voxels, posed.data.size, posed.settings.binning, store)


def _check_room(voxels: float, readings: float, binning: int, store: Store | None) -> None:
    def need(factor: float) -> float:
        return VOXEL_BYTES * voxels / factor**3 + READING_BYTES * readings / factor**2

    enough, room = binning, max(free_memory() / 2, 1.0)
    while need(enough / binning) > room:
        enough += 1
    check_fits(need(1), f"with binning={binning}, the volume", f"binning={enough} would fit")
    if store:  # A new checkpoint is written before the old one goes.
        size = 2 * (STORED_VOXEL_BYTES * voxels + STORED_READING_BYTES * readings)
        size -= sum(file.stat().st_size for file in store.folder.glob("*.npz"))
        store.check_disk(size, "the volume, with its checkpoints,")


def _solve_again(
    scan: Scan, settings: Settings, rows: Sequence[int], record: Record
) -> Reconstruction:
    survey, reader = Survey(scan, rows, settings, is_volume=True), RowReader(scan, rows)
    survey.keep_sense_of(record, Stages())
    done = reconstruct_whole(survey, reader, Stages(), partial(_check_grid, None))
    if done.fitted.status == "stopped":
        raise KeyboardInterrupt
    return done
