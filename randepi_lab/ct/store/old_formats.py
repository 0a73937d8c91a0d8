"""What earlier releases stored, in the terms of today's formats.

| Format of outputs and rows | What it lacks, or has otherwise |
| 1 | It knows a scan by its files' sizes and times, and reads no pixel size from NXtomo files. |
| 1, 2 | They take an NXtomo file for a parallel beam. |
| 1 to 3 | They have no kind, no hash of the image and no codes. Their job includes `max_epochs`. |
| 1 to 3 | They read no handedness, central row, element height or Phoenix file. |

A volume's checkpoint of format 1 goes with outputs of format 3. Its arrays are whole and flat,
where format 2 has pieces.
"""

import hashlib
import json
import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from ...scans.geometry.convention import Convention
from ...scans.rows import RowReader
from ...scans.scan import Scan
from ...support import archive
from ..calibration.notes import Record
from . import images
from .job import Job, digest

#: The settings that format 1 had, and those that formats 2 and 3 added.
_OPTIONS = ("binning", "views", "center", "sigma", "tol", "max_epochs", "seed")
_LENGTHS = ("source_origin", "source_detector", "bin_width", "pixel_size")
_FORMAT_1 = (*_OPTIONS, *_LENGTHS, "scan", "kind", "angles")
_FORMAT_2 = (*_FORMAT_1, "rings", "corrections", "length_unit", "has_flats")
#: The default of `max_epochs` for rows, and for a volume.
_DEFAULT_EPOCHS = (2000, 500)
#: The one old note whose code matters, since a stack must go on in the sense in which it began.
_NEGATED = "The data fit better with the angles negated, so they are."


def upgraded_document(document: Record) -> Record:
    """Return an output's JSON with a kind, and with codes for its notes."""
    if document["format_version"] >= 4:
        return document
    is_stack = "readings" in document or len(document["slices"]) > 1
    kind = "volume" if "volume" in document else "stack" if is_stack else "slice"
    # Format 1 marks a stack only by the fingerprint of its scan.
    kind = "stack" if document["settings"].get("fingerprint") else kind
    records = {"slices": [_with_codes(record) for record in document["slices"]]}
    volume = {"volume": _with_codes(document["volume"])} if kind == "volume" else {}
    return document | records | volume | {"kind": kind}


def upgraded_part(arrays: dict[str, Any], job: Job) -> dict[str, Any]:
    """Return a part in today's format. It has this job's identity if this job wrote it."""
    version, stored = arrays.pop("format_version"), str(arrays.get("job"))
    if version == archive.FORMAT_VERSIONS["volume" if job.kind == "volume" else "slice"]:
        return arrays
    if job.kind == "volume":
        state = json.loads(str(arrays["state"]))
        state["slope"] = -state["slope"]
        last = state.pop("last_multiplier"), state.pop("last_misfit")
        state["tried"] = [last] if all(last) else []
        del state["epsilon"]
        known = [digest([old, job.readings]) for old in _identities(job, state["epochs"])]
        arrays |= {"state": json.dumps(state), "readings": "{}"}
    else:
        record = _with_codes(json.loads(str(arrays["record"])))
        arrays["record"] = json.dumps(record)
        if version == 1:
            pixels = {digest(old): old["pixel_size"] for old in _first_format(job)}
            known, scale = list(pixels), pixels.get(stored, 0.0) / job.settings.pixel_size
            arrays |= {"image": arrays["image"] * np.float32(scale), "readings": "{}"}
        else:
            known = list(_identities(job, record["epochs"]))
    return arrays | {"job": job.identity if stored in known else stored}


def is_first_format_of(settings: Record, job: Job) -> bool:
    """Say whether the settings in a document of format 1 are this job's."""
    return settings | {"max_epochs": job.settings.max_epochs} in _first_format(job)


def is_whole(path: Path, document: Record) -> bool:
    """Say whether an output with no hash holds as many images as its document lists."""
    count = document["volume"]["shape"][0] if "volume" in document else len(document["slices"])
    shape = images.stored_shape(path)
    return shape is not None and np.prod(shape[:-2]) == count


def lacks_only_document(job: Job, row_part: Callable[[int], Path]) -> bool:
    """Recognise a stack that was killed between its image and its JSON, by all its parts."""
    return job.kind == "stack" and all(row_part(row).exists() for row in job.rows)


def earlier_readings(scan: Scan) -> Iterator[tuple[Scan, str]]:
    """Yield the scan as earlier releases may have read it, with words for what then differed."""
    if scan.keywords & {"bin_height", "central_row", "crop", "mask"}:
        return
    middle = (scan.shape[1] - 1) / 2
    plain: dict[str, Any] = {"central_row": middle, "other_central_row": None, "mask": None}
    plain |= {"convention": Convention(), "cautions": {}}
    usual = middle, scan.bin_width, Convention()
    if scan.mask is not None or (scan.central_row, scan.bin_height, scan.convention) != usual:
        words = "without its file's handedness, central row, element height and unlit edges"
        yield replace(scan, bin_height=scan.bin_width, **plain), words
    if scan.source_origin and not scan.keywords & {"source_origin", "source_detector", "bin_width"}:
        width, unit = scan.parallel_width, scan.length_unit if scan.parallel_width else None
        plain |= {"source_origin": None, "source_detector": None, "length_unit": unit}
        yield replace(scan, bin_width=width, bin_height=width, **plain), "with a parallel beam"


def _with_codes(record: Record) -> Record:
    """Give each note the words before its first number or colon, which all of its kind share."""
    record = {"warnings": []} | record
    for name in ("note", "warning"):
        record[f"{name}_codes"] = [re.split(r"[-\d:]", text)[0] for text in record[f"{name}s"]]
    record["note_codes"] = ["negated" if x == _NEGATED else x for x in record["note_codes"]]
    return record


def _described(job: Job, names: tuple[str, ...], **changes: Any) -> Record | None:
    """Return the job's settings as a format with these names held them, if it could."""
    settings = replace(job.settings, **changes).describe()
    if any(value is not None for name, value in settings.items() if name not in _FORMAT_2):
        return None
    return {name: settings[name] for name in names}


def _identities(job: Job, epochs: int) -> Iterator[str]:
    """Yield the hashes that formats 2 and 3 may have given a job that has run so many epochs."""
    for limit in {job.settings.max_epochs, epochs, *_DEFAULT_EPOCHS}:
        yield digest(_described(job, _FORMAT_2, scan=None, max_epochs=limit))


@lru_cache(maxsize=1)
def _first_format(job: Job) -> list[Record]:
    """Return the ways in which format 1 may have described a job: with a pixel size, and without.

    Its fingerprint has the files' sizes and times, and the middle row with all flats averaged.
    """
    scan = job.reader.scan
    if job.settings.rings:
        return []
    stats = [s.origin.stat() for s in scan.sources if s and isinstance(s.origin, Path)]
    readings = RowReader(scan, [row := scan.shape[1] // 2]).read(row)
    middle = np.nan_to_num(replace(readings, places=None).sinogram()).astype(np.float32)
    files = [(stat.st_size, stat.st_mtime_ns) for stat in stats]
    fingerprint = digest([files, hashlib.sha256(middle.tobytes()).hexdigest()])
    ways = _described(job, _FORMAT_1), _described(job, _FORMAT_1, bin_width=None)
    return [way | {"fingerprint": fingerprint} for way in ways if way]
