"""`randepi-lab reconstruct`, which calls `read_scan` and `reconstruct` from the shell."""

import argparse
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..ct.calibration.sinograms import listing
from ..ct.jobs.outcomes import NO_DATA
from ..ct.jobs.reconstruct import reconstruct
from ..ct.jobs.reconstruct_volume import reconstruct_volume
from ..ct.jobs.slices import Slice
from ..ct.jobs.stacks import Stack, rows_by_text
from ..ct.jobs.volume import Volume
from ..ct.store.store import check_path
from ..scans.reading import read_scan
from ..study.parameters import PARSERS
from ..support import archive, display
from .executors import joined, local_cluster, pool
from .printing import table

SUMMARY = "Reconstruct one detector row, a stack of rows or the whole volume of a measured scan."
DETAILS = "Each image is the non-negative one of least total variation that fits the data."
#: The help of each flag that sets a keyword of `read_scan`.
_READING = {
    "angles": "Take the view angles from this file, named array, list or first:last:count.",
    "angle_unit": "Read the angles as degrees or as radians.",
    "dataset": "Take the scan from the array of this name, such as exchange/data.",
    "axes": "Read the scan's axes in this order, such as views,rows,bins.",
    "kind": "Read the values as counts or as attenuation (line integrals).",
    "flats": "Take the open-beam frames from this file, folder, pattern, named array or number.",
    "darks": "Take the beam-off frames from this file, folder, pattern, named array or number.",
    "source_origin": "Use a fan beam with this distance from the source to the rotation axis.",
    "source_detector": "Use a fan beam with this distance from the source to the detector.",
    "bin_width": "Take a detector bin to be this wide, in the unit of a fan beam's distances.",
    "bin_height": "Take a detector element to be this high, in the unit of its width.",
    "central_row": "Let the ray at right angles to the axis meet this row of the whole detector.",
    "crop": "Keep only these rows and bins of the detector, such as 100:900,50:-50.",
    "mask": "Use only the detector elements that are not zero in this image or array file.",
    "length_unit": "Record this unit, such as mm, for the bin width and a fan beam's distances.",
    "decimal": "Read numbers in text files with this decimal mark, a point or a comma.",
}
#: The help of each flag that sets a keyword of `reconstruct` to a value.
_FITTING = {
    "row": "Reconstruct this detector row (default: 0), or a stack: all, 3,7 or first:stop:step.",
    "slices": "With --volume, solve only this band of slices, counted after binning: first:stop.",
    "binning": "Average this many neighbouring detector bins into one (default: 1).",
    "views": "Fit only these views, given as a list or as first:stop:step, such as ::6.",
    "center": "Put the rotation axis at this detector bin, counted from 0 (default: find it).",
    "sense": "Take the angles as given (1) or negated (-1) (default: as given, unless refuted).",
    "sigma": "Allow this root-mean-square residual (default: choose it from the data).",
    "tol": "Stop when the relative duality gap has fallen to this value (default: 0.01).",
    "max_epochs": "Give up after this many passes over the data (default: 2000; a volume: 500).",
    "seed": "Seed the solver's random choice of blocks with this number (default: 0).",
}
#: The flags that are not parsed like the notebook parameter of their name, and the parser of each.
_PARSED_AS = dict.fromkeys(("row", "views", "slices"), "selection") | {"max_epochs": "epochs"}
#: The one status that is also the name of a flag, in words that stay clear when it becomes that.
_STATUS_WORDS = {"max_epochs": "reached max_epochs"}
#: At most this many rows of a stack are printed, and as many notes, so that they fit on a screen.
MAX_LINES = 12


def add_arguments(parser: argparse.ArgumentParser) -> list[argparse.Action]:
    """Add the subcommand's arguments to its parser, and return its flags."""
    add = parser.add_argument
    add("scan", nargs="+", help="Read the scan from this file, folder, pattern or list of images.")
    options = [add("--output", "-o", required=True, help="Write to this .tif, .h5 or .nrrd file.")]
    for name, text in (_FITTING | _READING).items():
        flags = ["--row", "--rows"] if name == "row" else [f"--{name.replace('_', '-')}"]
        options.append(add(*flags, help=text))
    rings = "Remove ring artefacts by solving for an offset in each detector bin."
    whole = "Solve all the rows together, as one volume. A cone beam needs this."
    raw = "Do not mask bad views or zingers (stray bright readings), or subtract the air level."
    cluster = "Share a stack or a volume among the workers of the Dask scheduler at this address."
    return [
        *options,
        add("--volume", action="store_true", help=whole),
        add("--rings", action="store_true", help=rings),
        add("--no-corrections", dest="corrections", action="store_false", help=raw),
        add("--workers", help="Share a stack or a volume among this many processes (default: 1)."),
        add("--scheduler", dest="executor", metavar="ADDRESS", help=cluster),
    ]


def run(arguments: dict[str, Any]) -> Iterator[object]:
    """Read and reconstruct the scan, write the output and its preview, and yield the report."""
    reading, fitting = _parsed(_READING, arguments), _parsed(_FITTING, arguments)
    for name in {"flats", "darks"} & reading.keys():  # A number is a level, unless it names a file.
        if reading[name].replace(".", "", 1).isdecimal() and not Path(reading[name]).exists():
            reading[name] = float(reading[name])
    workers = PARSERS["epochs"]("workers", arguments["workers"] or 1)
    scheduler = arguments["executor"]
    if arguments["volume"] and arguments["row"] is not None:
        raise ValueError("--volume solves the rows together: leave out --row, or use --slices")
    if "slices" in fitting and not arguments["volume"]:
        raise ValueError("--slices takes a band of a volume: add --volume, or use --row")
    if scheduler and arguments["workers"]:
        raise ValueError("--scheduler uses all of that cluster's workers: leave out --workers")
    paths = arguments["scan"]
    scan = read_scan(paths if len(paths) > 1 else paths[0], **reading)
    output = check_path(arguments["output"], scan.inputs)
    scan.inputs.check_spared(preview := output.with_name(f"{output.name}.png"))
    yield scan

    row = fitting.pop("row", 0)
    by_default = arguments["row"] is None and scan.shape[1] > 1 and not arguments["volume"]
    others = f"pass --volume or --row all for all of them, or a --row up to {scan.shape[1] - 1}"
    if by_default:
        yield f"Taking row {row} of the {scan.shape[1]} rows: {others}."
    fitting |= {"rings": arguments["rings"], "corrections": arguments["corrections"]}
    done: Slice | Stack | Volume
    if arguments["volume"]:
        with joined(scheduler) if scheduler else local_cluster(workers) as client:
            done = reconstruct_volume(scan, executor=client, output=output, **fitting)
    elif isinstance(row, int):
        done = reconstruct(scan, row, output=output, **fitting)
    else:
        with joined(scheduler) if scheduler else pool(workers) as executor:
            done = reconstruct(scan, row, executor=executor, output=output, **fitting)
    yield from _stack_report(done) if isinstance(done, Stack) else [_summary(done)]
    if isinstance(done, Volume) and done.status == "stopped":
        raise KeyboardInterrupt
    _draw_preview(done, preview)
    yield f"Wrote {output}, with {output.name}.json and the preview picture {preview.name}."
    if by_default:
        yield f"That is only row {row} of the {scan.shape[1]} rows: {others}."
    statuses = set(done.status) if isinstance(done, Stack) else {done.status}
    if "stopped" in statuses:
        raise KeyboardInterrupt
    if statuses == {NO_DATA}:
        raise ValueError("no row has a usable reading: all are dead, zero, negative or NaN")
    if statuses - {"converged", NO_DATA}:
        raise RuntimeError("not everything converged: raise --max-epochs or --tol")


def _parsed(names: Iterable[str], arguments: dict[str, Any]) -> dict[str, Any]:
    """Convert the text of the named flags, and leave out those that were not set."""
    given = (name for name in names if arguments[name] is not None)
    values = {name: PARSERS[_PARSED_AS.get(name, name)](name, arguments[name]) for name in given}
    return {name: value for name, value in values.items() if value is not None}


def _stack_report(stack: Stack) -> Iterator[object]:
    """Yield a table of the rows, and then each note once, with the rows that it applies to.

    Of a long stack, the table shows evenly spread rows, after a summary of all of them.
    """
    cells = [
        (
            str(stack.row[k]),
            _cell(stack.center[k], ".1f"),
            _cell(stack.sigma[k], ".3g"),
            _STATUS_WORDS.get(stack.status[k], stack.status[k]),
        )
        for k in _spread(range(stack.row.size), MAX_LINES)
    ]
    if len(cells) < stack.row.size:
        yield _summary(stack)
        yield f"Here are {len(cells)} of the rows. The .json file lists them all."
    yield table([("Row", "Centre", "Sigma", "Status"), *cells], ">>><")

    rows = rows_by_text(zip(stack.row, stack.notes, strict=True))
    for note in sorted(rows, key=lambda note: -len(rows[note]))[:MAX_LINES]:
        yield f"Row{'s' * (len(rows[note]) > 1)} {listing(np.sort(rows[note]))}: {note}"
    if len(rows) > MAX_LINES:
        yield f"The .json file has {len(rows) - MAX_LINES} more notes."
    yield "To preview a row's sinogram and residual, reconstruct that row alone."


def _summary(done: Slice | Stack | Volume) -> str:
    """Return a result's printed summary, with the shell's words in its line for the status."""
    before, label, after = str(done).partition("\n  status")
    line, end, rest = after.partition("\n")
    words = " ".join(_STATUS_WORDS.get(word, word) for word in line.split(" "))
    return before + label + words + end + rest


def _cell(value: float, form: str) -> str:
    """Format a number for the table, where a row with no data has a dash."""
    return "-" if np.isnan(value) else format(value, form)


def _spread(indices: Sequence[int], count: int) -> list[int]:
    """Return up to `count` evenly spread ones of some indices, with the first and the last."""
    return sorted({indices[k * (len(indices) - 1) // (count - 1)] for k in range(count)})


def _draw_preview(done: Slice | Stack | Volume, path: Path) -> None:
    """Draw a slice or a volume as it does itself, or a stack's first, middle and last images."""
    import matplotlib.pyplot as plt

    if not isinstance(done, Stack):
        figure = done.plot()
    else:
        shown = _spread([k for k, status in enumerate(done.status) if status != NO_DATA] or [0], 3)
        figure, axes = display.panels(len(shown), 4.2, 3.6)
        for ax, k in zip(axes, shown, strict=True):
            display.draw_signal(ax, done.read_image(k), f"Row {done.row[k]}")
    archive.remove_partials(path)
    with archive.atomic(path) as scratch:
        figure.savefig(scratch, dpi=120, metadata={"Software": None})
    plt.close(figure)
