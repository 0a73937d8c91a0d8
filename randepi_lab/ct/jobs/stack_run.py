"""The run of a stack: its rows go to the workers, and are stored as they finish."""

from collections.abc import Callable, Generator, Sequence
from contextlib import closing

import numpy as np

from ...scans.rows import Readings
from ...support.memory import check_fits
from ...support.progress import Stages
from ...support.signals import clean_termination, is_terminating
from ...support.threads import use_threads
from ..calibration.notes import Record
from ..reconstruction.posing import NoData
from ..reconstruction.rows import State, reconstruct_row
from ..reconstruction.settings import Settings
from ..reconstruction.survey import Shared
from ..store import images
from ..store.store import Store
from .outcomes import NO_DATA, Outcome, common_side, dead_row, on_common_grid
from .stacks import Stack
from .starting import Run
from .workers import Workers

#: The disk space that a part takes besides its pixels, for its record and its headers.
PART_OVERHEAD = 8192


def run_stack(run: Run, workers: Workers) -> Stack:
    """Reconstruct the job's rows into memory, or into its store."""
    with clean_termination():
        try:
            return _into_store(run, run.store, workers) if run.store else _into_memory(run, workers)
        finally:
            if is_terminating():
                workers.kill()


def _into_memory(run: Run, workers: Workers) -> Stack:
    rows, usual = run.job.rows, _usual_side(run)
    check_fits(8.0 * len(rows) * usual**2, "without output=, the stack")
    with closing(_solved(run, workers, lambda _: {})) as solved:
        done = {record["row"]: (record, image) for record, image, _ in solved}
    side = common_side((len(image) for _, image in done.values()), usual)
    stack = np.array([on_common_grid(done[row][1], side) for row in rows])
    return Stack([done[row][0] for row in rows], stack)


def _into_store(run: Run, store: Store, workers: Workers) -> Stack:
    job, found = run.job, store.look(run.job)
    records = found.records
    if not found.is_finished:
        records = _complete(run, store, workers, found.records)
    # A row with no proof keeps its part, from which a higher `max_epochs` goes on.
    proved = (record["row"] for record in records if record["status"] != "max_epochs")
    store.remove_parts(job, map(store.row_part, proved))
    return Stack(records, store.path.absolute())


def _complete(run: Run, store: Store, workers: Workers, written: list[Record]) -> list[Record]:
    """Solve the rows that are not done, and write the stack. `written` lists an earlier output."""
    job, usual = run.job, _usual_side(run)
    places = {record["row"]: k for k, record in enumerate(written)}

    def stored(row: int) -> Outcome | None:
        """Return a row from its part or else from the earlier output, if it is in either."""
        if arrays := store.load_part(job, store.row_part(row)):
            return Outcome.from_part(arrays)
        if row in places:
            return Outcome(written[places[row]], images.read(store.path, places[row]), {})
        return None

    def check_disk(rows_to_do: int, side: int) -> None:
        size = rows_to_do * (4 * side**2 + PART_OVERHEAD) + len(job.rows) * 4 * side**2
        scratch = job.reader.scratch_bytes if side == usual else 0
        copy = " and a decoded copy of the scan" if scratch else ""
        store.check_disk(size + scratch, f"the stack, with its stored rows{copy},")

    # The disk is checked before the parts are, because their hashes take a pass over the scan.
    job.reader.select(r for r in job.rows if r not in places and not store.row_part(r).exists())
    check_disk(len(job.reader.rows), usual)
    records, sides = dict[int, Record](), {0}
    for row in job.rows:
        if (outcome := stored(row)) and job.is_done(outcome.record):
            records[row] = outcome.record
            sides.add(len(outcome.image))
    job.reader.select(row for row in job.rows if row not in records)
    solved_before = [record for record in records.values() if record["status"] != NO_DATA]
    if solved_before and job.reader.rows:
        run.survey.keep_sense_of(solved_before[0], run.stages)

    # The first part of a run has the hashes of all rows, so that a change anywhere is noticed. The
    # others have only their own, or the parts would grow with the number of rows.
    job.hash_rows()
    with closing(_solved(run, workers, lambda r: o.state if (o := stored(r)) else {})) as solved:
        for count, outcome in enumerate(solved):
            row, side = outcome.record["row"], len(outcome.image)
            marked: Sequence[int] = [row] if count else job.rows
            store.save_part(job, store.row_part(row), outcome.as_part(), marked)
            records[row] = outcome.record
            if side > max(*sides, usual):
                check_disk(len(job.rows) - len(records), side)
            sides.add(side)
    job.reader.close()

    run.stages.begin("writing")
    ordered, side = [records[row] for row in job.rows], common_side(sides, usual)
    slices = (on_common_grid(outcome.image, side) for outcome in map(stored, job.rows) if outcome)
    store.write("stack", job.settings, ordered, slices, (len(ordered), side, side), job.readings)
    return ordered


def _usual_side(run: Run) -> int:
    """Return the side of an image that is as wide as the binned detector. Some are wider."""
    return run.survey.scan.shape[2] // run.job.settings.binning


def _solved(
    run: Run, workers: Workers, state_of: Callable[[int], State]
) -> Generator[Outcome, None, None]:
    """Yield the reader's rows as they finish. Those that fail are reported after the others."""
    reader, stages, failures = run.job.reader, run.stages, dict[int, Exception]()
    stages.bar.reset(len(reader.rows))
    if not reader.rows:
        return
    shared = run.survey.shared(reader.rows, stages)
    common = run.job.settings, shared, None if workers.parallel else stages
    with closing(workers.run(_work, reader, lambda row: (*common, state_of(row)))) as outcomes:
        for row, outcome in outcomes:
            if workers.parallel:
                stages.begin("solving")
            try:
                yield outcome()
            except ValueError as error:
                failures[row] = error
            stages.bar.update()
    if failures:
        first = failures[min(failures)]
        raise ValueError(f"rows {sorted(failures)} failed, the first because: {first}") from first


def _work(
    readings: Readings,
    row: int,
    settings: Settings,
    shared: Shared,
    stages: Stages | None,
    state: State,
) -> Outcome:
    """Reconstruct one row.

    An executor's worker gets no `stages`. It shows no progress, and keeps to one thread so as to
    leave the other cores to the other workers.
    """
    try:
        with use_threads(None if stages else 1):
            solved = reconstruct_row(readings, row, settings, shared, stages or Stages(), state)
    except NoData:
        return dead_row(row)
    if solved.result.status == "stopped":
        raise KeyboardInterrupt
    return Outcome.of(solved)
