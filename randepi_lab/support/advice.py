"""Warnings about arguments that are valid, but probably not what their user meant."""

import inspect
import warnings
from pathlib import Path

_PACKAGE = Path(__file__).parents[1]


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Give a warning that points at the line from which the package was called."""
    frame, level = inspect.currentframe(), 1
    while frame and _PACKAGE in Path(frame.f_code.co_filename).parents:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
