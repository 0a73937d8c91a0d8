"""The files that a job reads, which nothing that it writes may touch."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Inputs:
    files: tuple[Path, ...] = ()
    #: Folders of frames, where a new file could later be taken for one.
    folders: tuple[Path, ...] = ()

    def __or__(self, other: "Inputs") -> "Inputs":
        pairs = (self.files + other.files, self.folders + other.folders)
        return Inputs(*(tuple(dict.fromkeys(paths)) for paths in pairs))

    def check_spared(self, target: Path) -> None:
        """Refuse to write at `target`, by whichever name or link it reaches an input."""
        if _is_among(target, self.files):
            raise ValueError(f"output {target} is an input of the scan")
        if _is_among(target.parent.resolve(), self.folders):
            raise ValueError(
                f"output {target} would lie among the scan's frames: name another folder"
            )

    def check_present(self) -> None:
        for file in self.files:
            if not file.is_file():
                raise ValueError(f"{file}, which the scan needs, is missing")


def _is_among(target: Path, paths: tuple[Path, ...]) -> bool:
    return target.exists() and any(path.exists() and target.samefile(path) for path in paths)
