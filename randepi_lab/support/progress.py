"""Progress bars, and the handling of Ctrl-C that lets a run end cleanly."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from numba.core import event

#: Whether the current thread is inside `stop_at_once`.
stops_at_once = ContextVar("stops_at_once", default=False)


class Stages:
    """One progress bar that is shared by the stages of a job, such as reading and solving.

    It can be passed to a solver in place of the solver's own bar. Each epoch then advances it,
    unless `counting` is false because the bar counts larger units, such as the rows of a stack.
    With no `bar`, nothing is shown.
    """

    def __init__(self, bar: Any = None, counting: bool = True) -> None:
        self.bar = _hidden_bar() if bar is None else bar
        self.disable = self.bar.disable
        self.name, self.counting = getattr(bar, "desc", ""), counting

    def begin(self, stage: str) -> None:
        """Show the name of the stage that is starting."""
        if (text := f"{self.name}, {stage}") != getattr(self.bar, "desc", None):
            self.bar.set_description_str(text)

    def update(self) -> None:
        """Report that an epoch has ended."""
        self.bar.update(int(self.counting))

    def set_postfix(self, values: dict[str, float], refresh: bool) -> None:
        """Show these values after the bar, as tqdm's method of the same name does."""
        self.bar.set_postfix(values, refresh=refresh)


@contextmanager
def progress_bar(
    progress: bool | Stages | None, name: str, total: int | None, unit: str
) -> Iterator[Any]:
    """Yield a progress bar, and erase it at the end. It says so while a kernel is being compiled.

    The bar is always shown if `progress` is True, and never if it is False. With None it is shown
    only in a terminal or a notebook. A `Stages` is used as the bar, and is left open.
    """
    if isinstance(progress, Stages) or progress is False:
        yield progress or _hidden_bar()
        return
    from tqdm import auto

    disable = None if progress is None else False  # With None, tqdm looks for a terminal.
    bar = auto.tqdm(desc=name, total=total, unit=unit, leave=False, disable=disable)
    with bar, event.install_listener("numba:compile", _CompileNotice(bar, name)):
        yield bar


def _hidden_bar() -> Any:
    from tqdm import std

    return std.tqdm(disable=True)


class _CompileNotice(event.Listener):
    """Renames a bar while numba compiles. Loading a kernel from the cache sends no event."""

    def __init__(self, bar: Any, name: str) -> None:
        self.bar, self.notice = bar, f"{name}, compiling (only the first time)"
        #: The names to go back to. The compilation of one kernel can start that of another.
        self.names = list[str]()

    def on_start(self, _: Any) -> None:
        self.names.append(getattr(self.bar, "desc", ""))
        self._rename(self.notice)

    def on_end(self, _: Any) -> None:
        if self.names:  # Another thread may have been compiling when the bar was made.
            self._rename(self.names.pop())

    def _rename(self, name: str) -> None:
        if not self.bar.disable and name != self.bar.desc:
            self.bar.set_description_str(name)


@contextmanager
def stop_at_once() -> Iterator[None]:
    """Within the `with` block, Ctrl-C or JupyterLab's Stop button raises KeyboardInterrupt.

    A solver would otherwise catch it, and return its unfinished image with the status "stopped".
    That suits a user with one long run. An experiment would go on, and show it as a result.
    """
    token = stops_at_once.set(True)
    try:
        yield
    finally:
        stops_at_once.reset(token)


@contextmanager
def on_interrupt(handle: Callable[[], None]) -> Iterator[None]:
    """Within the `with` block, make Ctrl-C call `handle` instead of raising KeyboardInterrupt.

    Nothing changes within `stop_at_once`, or if the program has installed a handler of its own, or
    outside the main thread, where Python allows no handler to be set.
    """
    is_main = threading.current_thread() is threading.main_thread()
    is_default = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    can_install = is_main and is_default and not stops_at_once.get()
    if can_install:
        signal.signal(signal.SIGINT, lambda *_: handle())
    try:
        yield
    finally:
        if can_install:
            signal.signal(signal.SIGINT, signal.default_int_handler)
