"""Lets a Dask worker reuse the memory of its temporary arrays.

Dask starts its workers with the variable MALLOC_TRIM_THRESHOLD_. That stops Linux's C library,
glibc, from adapting its two thresholds. It then gives every freed array of over 128 kB back to the
system, which must clear it page by page for the next one. That costs a tenth of a worker's time.
"""

import ctypes
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import psutil

#: The numbers of two settings of glibc's `mallopt`: how many freed bytes it keeps, and the size
#: from which an array comes straight from the system.
M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3
#: Without the variable, glibc starts both at this many bytes, and raises them at most to `RAISED`.
FIRST_THRESHOLD = 1 << 17
RAISED = {M_TRIM_THRESHOLD: 1 << 26, M_MMAP_THRESHOLD: 1 << 25}


@contextmanager
def reusing_memory() -> Iterator[None]:
    """Within the `with` block, let the whole process reuse freed arrays of up to 32 MB."""
    if not (own := _settings_at_start()):
        yield
        return
    _apply(RAISED)
    try:
        yield
    finally:
        _apply(own)


@cache
def _settings_at_start() -> dict[int, int]:
    """Return the settings that the variable gave this process, if it had any effect."""
    if sys.platform != "linux" or not hasattr(ctypes.CDLL(None), "mallopt"):
        return {}
    variables = psutil.Process().environ()  # Unlike os.environ, it shows no later changes.
    trim = variables.get("MALLOC_TRIM_THRESHOLD_", "")
    if not trim.isdecimal() or "MALLOC_MMAP_THRESHOLD_" in variables:  # That one is not Dask's.
        return {}
    return {M_TRIM_THRESHOLD: int(trim), M_MMAP_THRESHOLD: FIRST_THRESHOLD}


def _apply(settings: dict[int, int]) -> None:
    for number, value in settings.items():
        ctypes.CDLL(None).mallopt(number, value)
