"""Reading the view angles from a text file, and converting angles to degrees."""

import re
from pathlib import Path

import numpy as np

from ..support import checks
from ..support.checks import Array
from .formats.tables import evenly_spaced, is_index, read_table

#: Matches the lower-case name of an array, a column or a file that holds angles.
ANGLE_NAME = re.compile(r"angle|theta|θ|winkel|(?<![a-z])(ang|deg|degrees|rad|radians)(?![a-z])|°")
#: The steps of golden-angle scans in radians (111.2, 137.5 and 222.5 degrees). Such a scan makes
#: many turns, so its span in radians is large enough to be mistaken for degrees.
_GOLDEN_RADIANS = np.pi * np.array([(5**0.5 - 1) / 2, 3 - 5**0.5, 5**0.5 - 1])


def unit_named_in(text: str) -> str | None:
    """Return "degrees" or "radians" if a heading or an attribute names just one, and else None."""
    patterns = {
        "degrees": r"°|(?<![a-z])deg(rees?)?(?![a-z])",
        "radians": r"(?<![a-z])rad(ians?)?(?![a-z])",
    }
    found = [unit for unit, pattern in patterns.items() if re.search(pattern, text.lower())]
    return found[0] if len(found) == 1 else None


def read_angle_table(path: Path, decimal: str | None) -> tuple[Array, str | None]:
    """Return the angles in a text file, and their unit if the file names it."""
    table = read_table(path, decimal)
    if table.comma_in_doubt:
        # A line "1,5" is an index and an angle, or the angle 1.5. Evenly spaced angles decide, and
        # so does a line without a comma, which a table of two columns would not have.
        with_decimal_commas = read_table(path, ",")
        index, second = table.values.T
        ragged = np.isnan(second).any()
        as_columns = is_index(index) and evenly_spaced(second)
        as_decimals = ragged or evenly_spaced(with_decimal_commas.values[:, 0])
        if as_columns == as_decimals:
            raise ValueError(
                "its commas may separate columns or mark decimals: pass decimal='.' or decimal=','"
            )
        table = with_decimal_commas if as_decimals else table

    values, names = table.values, table.names
    if len(values) == 1 or values.shape[1] == 1:
        return values.ravel(), unit_named_in(table.remarks)
    columns = [i for i, name in enumerate(names) if ANGLE_NAME.search(name)]
    if len(columns) > 1:  # The file may list the same angles in both units.
        columns = [i for i in columns if unit_named_in(names[i]) != "radians"]
    if not columns and values.shape[1] == 2 and is_index(values[:, 0]):
        columns = [1] if np.ptp(values[:, 1]) else []
    if len(columns) != 1:
        raise ValueError(
            f"it has {values.shape[1]} columns of numbers: head exactly one of them 'angle', "
            "or pass angles= as a list"
        )
    return values[:, columns[0]], unit_named_in(names[columns[0]]) or unit_named_in(table.remarks)


def _is_golden(angles: Array) -> bool:
    """Return whether the steps are a golden angle in radians, and not a round number near one."""
    steps = np.abs(np.diff(angles))
    usual = np.sort(steps)[steps.size // 2]
    step = steps[np.abs(steps - usual) < 0.1].mean()  # The mean undoes the angles' rounding.
    return bool(np.abs(step - _GOLDEN_RADIANS).min() < min(2e-4, abs(step - step.round(2))))


def in_degrees(values: Array, unit: str | None, notes: list[str], presume_degrees: bool) -> Array:
    """Check the angles and convert them to degrees.

    If `unit` is None, it is taken to be the one in which the angles span a plausible arc, and a
    note says so. Where the span suits neither unit, `presume_degrees` chooses degrees instead of
    raising an error. It is only a last resort, because files often hold radians although their
    format prescribes degrees.
    """
    angles = checks.real_array("angles", values).squeeze()
    if angles.ndim != 1 or angles.size < 2 or not np.ptp(angles):
        raise ValueError(f"angles must list at least two different angles, got {angles.shape}")
    if unit is None:
        span = np.ptp(angles)
        if span >= 30 and not _is_golden(angles):
            unit = "degrees"
        elif 0.5 <= span <= 6.5 and (angles % 1).any():
            unit = "radians"
        elif presume_degrees:
            unit = "degrees"
        else:
            raise ValueError(
                f"the angles span {span:.4g}, which could be degrees or radians: "
                "pass angle_unit='degrees' or angle_unit='radians'"
            )
        notes.append(f"The angles span {span:.4g}, so they are taken as {unit}.")
    return np.degrees(angles) if unit == "radians" else angles
