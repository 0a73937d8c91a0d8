"""Convert and check the notebooks' parameters.

papermill, the tool that runs a notebook with other parameters, may hand them over as text, and the
command line always does. Each parser here takes a parameter's name and its value, as text or as a
Python object, and returns the value in its proper type or raises a ValueError that names the
parameter.
"""

import ast
import difflib
import os
import re
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from ..ct.projectors.geometry import MAX_VIEWS
from ..support import checks
from ..support.archive import nearest_existing
from .comparison.tables import MODES
from .images import MAX_SIZE
from .operators.catalogue import canonical, count_rows

Parser = Callable[[str, Any], Any]
#: The names that `papermill --inject-paths` sets in any notebook. They are not misspellings.
_PAPERMILL_PATHS = {"PAPERMILL_INPUT_PATH", "PAPERMILL_OUTPUT_PATH"}


def read_parameters(**values: Any) -> SimpleNamespace:
    """Convert and check a notebook's parameters, and return them as attributes.

    A parameter that papermill set, but that is not among `values`, is taken as a misspelling and
    raises a ValueError.
    """
    for name in sorted(_injected_names() - values.keys() - _PAPERMILL_PATHS):
        close = difflib.get_close_matches(name, values, 1)
        hint = f"did you mean {close[0]!r}?" if close else f"there are {', '.join(values)}"
        raise ValueError(f"this notebook has no parameter {name!r}: {hint}")
    parsed = {name: PARSERS[name](name, value) for name, value in values.items()}
    if parsed.keys() >= {"image", "size", "views"}:  # These describe the paper's experiment.
        _check_experiment(parsed)
    return SimpleNamespace(**parsed)


def problem_parameters(p: SimpleNamespace) -> dict[str, Any]:
    """Return the parameters that describe the problem, as keywords for `Experiment`."""
    return {
        name: getattr(p, name) for name in ("operator", "image", "size", "views", "sigma", "seed")
    }


def _check_experiment(parsed: dict[str, Any]) -> None:
    """Refuse sizes that do not suit each other or the memory, before a notebook starts work."""
    rows = count_rows(parsed.get("operator", "radon"), parsed["size"], parsed["views"])
    if "blocks" in parsed:
        checks.integer("blocks", max(parsed["blocks"]), 1, rows)
    if parsed.get("method") == "randomized" and "n_blocks" in parsed:
        checks.integer("n_blocks", parsed["n_blocks"], 1, rows)


def _injected_names() -> set[str]:
    """Return the names that papermill assigned in the cell that it added to the running notebook.

    papermill itself only warns of a name that the notebook does not have.
    """
    from IPython.core.getipython import get_ipython

    shell = get_ipython()
    cells = [c for c in (shell.user_ns["In"] if shell else []) if c.startswith("# Parameters\n")]
    nodes = ast.walk(ast.parse(cells[-1] if cells else ""))
    return {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}


def _real(name: str, value: Any, **limits: float) -> float:
    """Accept a number, or its text, which may be a quotient such as "10/255"."""
    if isinstance(value, str):
        top, slash, bottom = value.partition("/")
        try:
            value = float(top) / (float(bottom) if slash else 1)
        except (ValueError, ZeroDivisionError):
            message = f"{name} must be a number such as 0.04 or 10/255, got {value!r}"
            raise ValueError(message) from None
    return checks.number(name, value, **limits)


def _crop(name: str, value: Any) -> tuple[slice, ...]:
    """Accept two spans as text, such as "100:900,50:-50", or one for the rows alone."""
    spans = [re.fullmatch(r"\s*(-?\d+)?:(-?\d+)?\s*", part) for part in str(value).split(",")]
    if len(spans) > 2 or not all(spans):
        raise ValueError(f"{name} must be rows and bins such as 100:900,50:-50, got {value!r}")
    found = [slice(*(end and int(end) for end in span.groups())) for span in spans if span]
    return (*found, slice(None))[:2]


def _fraction(name: str, value: Any) -> float:
    """Accept a number strictly between 0 and 1."""
    if not 0 < (part := _real(name, value)) < 1:
        raise ValueError(f"{name} must lie between 0 and 1, got {value!r}")
    return part


def _integer(name: str, value: Any, least: int = 1, most: float = 10**7) -> int:
    """Accept a whole number, which may be written as a float such as "1e3"."""
    with suppress(ValueError):  # The check below asks for a whole number, and not for any number.
        if isinstance(value, str | float) and (number := _real(name, value)).is_integer():
            value = int(number)
    # A value that is too low is told only the lower limit, since the upper one is no advice.
    return checks.integer(name, checks.integer(name, value, least), least, most)


def _items(value: Any) -> list[Any]:
    """Return the items of a list, of a list written as text, or of a single value."""
    if isinstance(value, str):
        return re.findall(r"[^\s,;\[\]()'\"]+", value)
    return list(value) if np.ndim(value) else [value]


def _integers(name: str, value: Any, **limits: int) -> list[int]:
    """Accept a short list of whole numbers, and drop repeated ones."""
    numbers = list(dict.fromkeys(_integer(name, item, **limits) for item in _items(value)))
    if not 1 <= len(numbers) <= 8:
        raise ValueError(f"{name} must list 1 to 8 whole numbers, got {value!r}")
    return numbers


def _text(name: str, value: Any) -> str:
    """Accept anything, as text. The function that uses the value checks it."""
    return str(value)


def _flag(name: str, value: Any) -> bool:
    """Accept a boolean, or a word such as "yes" or "false"."""
    words = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
    return checks.flag(name, words.get(str(value).lower(), value))


def _selection(name: str, value: Any) -> int | slice | list[int]:
    """Accept a number, a list, "all", or a slice such as "::6"."""
    if (text := str(value).strip()).lower() == "all":
        return slice(None)
    if ":" not in text:
        numbers = [_integer(name, item, 0) for item in _items(value)]
        return numbers[0] if len(numbers) == 1 and "," not in text else numbers
    if text.count(":") > 2:
        raise ValueError(f"{name} must be a number, a list or first:stop:step, got {value!r}")
    ends = (_integer(name, end, -(10**7)) if end.strip() else None for end in text.split(":"))
    return slice(*ends)


def _optional(parse: Parser) -> Parser:
    """Extend a parser so that None, "", "none" and "null" all give None."""

    def parser(name: str, value: Any) -> Any:
        unset = value is None or (isinstance(value, str) and value.lower() in ("", "none", "null"))
        return None if unset else parse(name, value)

    return parser


def _angles(name: str, value: Any) -> Any:
    """Accept a file or array name, a list, or "first:last:count" with both ends included."""
    if isinstance(value, str) and re.fullmatch(r"[-+\d.e ]+:[-+\d.e ]+:\s*\d+", value):
        first, last, count = value.split(":")
        ends = _real(name, first), _real(name, last)
        return np.linspace(*ends, _integer(name, count, 2, MAX_VIEWS))
    if isinstance(value, str) and not re.fullmatch(r"[-+\d.e\s,;\[\]()]+", value):
        return value
    return [_real(name, item) for item in _items(value)]


def _folder(name: str, value: Any) -> Path:
    """Return the folder for figures/ and data/, after checking that it can be written.

    The default is the environment variable RANDEPI_OUTPUT. Without that it is the current folder
    or, from inside notebooks/, its parent.
    """
    here = Path.cwd()
    default = here.parent if here.name == "notebooks" else here
    chosen = _optional(_text)(name, value) or os.environ.get("RANDEPI_OUTPUT") or default
    folder = Path(chosen).expanduser().absolute()
    for place in (folder, folder / "figures", folder / "data"):
        if not (existing := nearest_existing(place)).is_dir():
            raise ValueError(f"{name} must be a folder, but {existing} is a file")
    if not os.access(existing := nearest_existing(folder / "figures"), os.W_OK):
        raise ValueError(f"{name} must be a folder that can be written, but {existing} cannot")
    return folder


_positive = partial(_real, above=0)
#: The parser of each notebook parameter. The command line parses its flags with them too.
PARSERS: dict[str, Parser] = {
    "image": _text,
    "operator": lambda _, value: canonical(str(value)),
    "tables": partial(checks.choice, options=MODES),
    **dict.fromkeys(("size", "scan_size"), partial(_integer, least=8, most=MAX_SIZE)),
    **dict.fromkeys(
        ("sizes", "dense_sizes", "large_sizes"), partial(_integers, least=8, most=MAX_SIZE)
    ),
    **dict.fromkeys(("views", "scan_views"), partial(_integer, most=MAX_VIEWS)),
    **dict.fromkeys(("sigma", "tol"), _positive),
    **dict.fromkeys(("blocks", "counts"), _integers),
    "method": partial(checks.choice, options=("randomized", "pdhg")),
    "output": _folder,
    "angles": _optional(_angles),
    **dict.fromkeys(("center", "central_row", "sense"), _optional(_real)),
    "crop": _crop,
    "mask": _optional(_text),
    "bin_height": _optional(_positive),
    "outliers": partial(_real, least=0),
    **dict.fromkeys(("n_blocks", "epochs", "seeds", "draws", "binning", "view_step"), _integer),
    **dict.fromkeys(("seed", "row"), partial(_integer, least=0, most=2**53)),
    **dict.fromkeys(("scan", "dataset", "axes", "kind", "flats", "darks"), _optional(_text)),
    **dict.fromkeys(("angle_unit", "length_unit", "decimal"), _optional(_text)),
    "selection": _selection,
    "missing": _fraction,
    **dict.fromkeys(("rings", "corrections"), _flag),
    **dict.fromkeys(("rms", "source_origin", "source_detector", "bin_width"), _optional(_positive)),
}
