"""What a reconstruction has to tell its user."""

from typing import Any, NamedTuple

from ...problem.result import ConvergenceWarning

#: What the JSON file beside an output says of one slice, or of a volume.
Record = dict[str, Any]


class Note(NamedTuple):
    """One finding. Code tests the `code`, and only people read the `text`."""

    code: str
    text: str
    #: Whether it is also issued as a warning.
    is_warning: bool = False

    @property
    def category(self) -> type[Warning]:
        """The class of the warning. A note on how the solver ended has the status as its code."""
        return ConvergenceWarning if self.code in ("max_epochs", "infeasible") else UserWarning


class Notes(list[Note]):
    """Notes, in the order in which they were made.

    Warnings are collected here and issued later, because one that a worker process issued would
    never reach the caller.
    """

    def add(self, code: str, text: str) -> None:
        self.append(Note(code, text))

    def warn(self, code: str, text: str) -> None:
        self.append(Note(code, text, is_warning=True))

    @property
    def texts(self) -> tuple[str, ...]:
        return tuple(note.text for note in self)

    @property
    def warnings(self) -> list[Note]:
        return [note for note in self if note.is_warning]

    def record(self) -> Record:
        """Return the notes as the JSON file lists them."""
        return {
            "notes": list(self.texts),
            "note_codes": [note.code for note in self],
            "warnings": [note.text for note in self.warnings],
            "warning_codes": [note.code for note in self.warnings],
        }


def warnings_in(record: Record) -> list[Note]:
    """Return the warnings that a record lists."""
    pairs = zip(record["warning_codes"], record["warnings"], strict=True)
    return [Note(code, text, is_warning=True) for code, text in pairs]
