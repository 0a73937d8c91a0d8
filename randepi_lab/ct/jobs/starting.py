"""How every job begins: check its options, claim its output, and settle how its scan is read."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from typing import NamedTuple

from ...scans.rows import RowReader
from ...scans.scan import Scan
from ...support.advice import warn
from ...support.archive import PathLike
from ...support.progress import Stages, progress_bar
from ..reconstruction.survey import Survey, best_orientation
from ..store import old_formats
from ..store.job import Job, Kind
from ..store.store import Store, claimed


class Run(NamedTuple):
    """What a job works with. It has no `store` if it has no output."""

    survey: Survey
    job: Job
    store: Store | None
    stages: Stages


@contextmanager
def started(
    kind: Kind,
    scan: Scan,
    survey_of: Callable[[Scan], Survey],
    output: PathLike | None,
    progress: bool | None,
) -> Iterator[Run]:
    """Begin a job. `survey_of` checks its options against a scan, which may be turned."""
    if not isinstance(scan, Scan):
        raise ValueError(f"scan must come from read_scan, got {type(scan).__name__}")
    survey, store = survey_of(scan), None
    with ExitStack() as stack:
        if output is not None:
            store = stack.enter_context(claimed(output, scan.inputs))
        if store and kind == "slice":
            store.check_free_for_slice()
        elif store:
            survey = _as_begun(kind, survey, survey_of, store)
        unit = "row" if kind == "stack" else "epoch"
        bar = stack.enter_context(progress_bar(progress, "reconstruct", None, unit))
        stages = Stages(bar, counting=kind != "stack")
        survey = best_orientation(survey, survey_of, stages)
        reader = RowReader(survey.scan, survey.rows, store.path.parent if store else None, stages)
        job = Job(kind, stack.enter_context(closing(reader)), survey.settings, survey.rows)
        yield Run(survey, job, store, stages)


def _as_begun(
    kind: Kind, survey: Survey, survey_of: Callable[[Scan], Survey], store: Store
) -> Survey:
    """Keep to the reading of the scan with which an earlier release has begun this output."""
    for scan, words in old_formats.earlier_readings(survey.scan):
        with suppress(ValueError):
            old = survey_of(scan)
            job = Job(kind, RowReader(scan, []), old.settings, old.rows)
            parts = map(store.row_part, job.rows) if kind == "stack" else [store.state_part(kind)]
            if store.look(job).records or any(store.load_part(job, part) for part in parts):
                warn(
                    f"{store.path} was begun {words}, and stays so. Name another output to mend it"
                )
                return old
    return survey
