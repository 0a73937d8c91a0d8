"""How a job tells its own stored work from that of another job.

A job is the same if its settings and the readings of its rows are. The file's name does not count,
so a copy of a scan continues the job that the original began. Nor does `max_epochs`, which says
only when to give up.
"""

import hashlib
import json
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Literal

from ...scans.rows import RowReader
from ..calibration.notes import Record
from ..reconstruction.settings import Settings

Kind = Literal["slice", "stack", "volume"]
#: The statuses of a run from which a later one can go on.
UNFINISHED = ("max_epochs", "stopped")


class Job:
    """Some rows of a scan and their settings, with the hashes that identify them."""

    def __init__(self, kind: Kind, reader: RowReader, settings: Settings, rows: Sequence[int]):
        self.kind, self.reader, self.settings, self.rows = kind, reader, settings, rows
        self.identity, self.inputs = identity(settings.describe()), reader.scan.inputs

    def __getstate__(self) -> dict[str, Any]:
        """A result that is pickled keeps its job's hashes, and lets go of the scan."""
        return vars(self) | {"readings": self.readings, "reader": None}

    @cached_property
    def readings(self) -> dict[str, str]:
        """The hash of each row. It takes a pass over the scan, so cheaper checks come first."""
        return {str(row): digest for row, digest in self.reader.digests(self.rows).items()}

    def hash_rows(self) -> None:
        """Take the hashes now. That pass keeps the reader's first rows, which saves a second."""
        _ = self.readings

    def changed_rows(self, readings: dict[str, str]) -> list[str]:
        """Return the rows that both jobs read, and whose readings differ."""
        return [row for row, digest in readings.items() if self.readings.get(row, digest) != digest]

    def is_done(self, record: Record) -> bool:
        """Say whether this job would leave the slice or the volume of this record as it is."""
        if record["status"] == "max_epochs":
            return bool(record["epochs"] >= self.settings.max_epochs)
        return bool(record["status"] != "stopped")


def identity(settings: Record) -> str:
    """Hash the settings that matter. One that is None is left out, so new ones can be added."""
    ignored = "scan", "max_epochs"
    return digest({k: v for k, v in settings.items() if k not in ignored and v is not None})


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()
