"""The progress bar, and a Ctrl-C that lets a run end cleanly."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


def progress_bar(progress: bool | None, name: str, total: int | None, unit: str) -> Any:
    """Return a bar that clears itself. None shows it in a terminal or a notebook only."""
    from tqdm import auto, std

    if progress is False:
        return std.tqdm(disable=True)
    return auto.tqdm(desc=name, total=total, unit=unit, leave=False, disable=progress and False)


@contextmanager
def on_interrupt(handle: Callable[[], None]) -> Iterator[None]:
    """Call `handle` on Ctrl-C, unless the program has its own handler or this is a worker."""
    ours = (
        threading.current_thread() is threading.main_thread()
        and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    )
    if ours:
        signal.signal(signal.SIGINT, lambda *_: handle())
    try:
        yield
    finally:
        if ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)
