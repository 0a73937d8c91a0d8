"""The progress bar, and a Ctrl-C that lets a run end cleanly."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any


class Stages:
    """One bar that a job's stages share. They count on it, unless it counts whole jobs."""

    def __init__(self, bar: Any = None, counting: bool = True) -> None:
        self.bar = progress_bar(False, "", None, "") if bar is None else bar
        self.name, self.counting = getattr(bar, "desc", ""), counting

    def begin(self, stage: str) -> None:
        self.bar.set_description_str(f"{self.name}, {stage}")

    def update(self) -> None:
        self.bar.update(int(self.counting))

    def set_postfix(self, values: dict[str, float], refresh: bool) -> None:
        self.bar.set_postfix(values, refresh=refresh)


def progress_bar(progress: bool | Stages | None, name: str, total: int | None, unit: str) -> Any:
    """Return a bar that clears itself. None shows it in a terminal or a notebook only."""
    from tqdm import auto, std

    if isinstance(progress, Stages):
        return nullcontext(progress)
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
