"""The study's figures and tables: a line style for each method, rows of pictures, and files."""

import csv
import io
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..support import archive, display
from ..support.checks import Array

#: The methods' labels, which are both the text of a legend and the keys of the line styles.
DETERMINISTIC, TUNED, SOLVE = "Deterministic", "Deterministic, tuned", "solve"
RESTARTED = "Deterministic, restarted"
#: The label of the problem's solution, with which the runs are compared.
OPTIMAL = "Optimal"
#: A legend with more entries than this would cover the curves, and goes beside the plot.
MOST_INSIDE = 4
#: More pictures than this in a row would each be too small on a page.
MOST_IN_A_ROW = 6
#: Two pictures count as the same if no pixel differs by more than this, out of 255. A line that
#: moves by a rounding error changes its smoothed edge by a level or two.
PIXEL_TOLERANCE = 4


def randomized_label(n_blocks: int) -> str:
    """Return the label of the randomized method with this number of blocks, the paper's L."""
    return f"Randomized, L = {n_blocks}"


#: Each method's colour and dashes. The colours are Okabe and Ito's, which colour-blind readers can
#: tell apart, and the dashes distinguish the lines in a grey print.
_STYLES: dict[str, tuple[str, Any]] = {
    DETERMINISTIC: ("#D55E00", "--"),
    TUNED: ("#E69F00", ":"),
    RESTARTED: ("#000000", (0, (4, 1, 1, 1, 1, 1))),
    randomized_label(10): ("#0072B2", "-"),
    randomized_label(50): ("#009E73", "-."),
    SOLVE: ("#CC79A7", "-"),
}
#: The styles for any other labels, such as other values of L, in the order in which they are used.
_SPARE_COLOURS = ("#882255", "#555555", "#56B4E9", "#999933", "#332288")
_SPARE_STYLES = [(colour, dash) for dash in ("-", "--", ":") for colour in _SPARE_COLOURS]


def styles(labels: Iterable[str]) -> dict[str, dict[str, Any]]:
    """Return, for each label, the keywords with which Matplotlib's `plot` draws that method."""
    spare = itertools.cycle(_SPARE_STYLES)
    pairs = {label: _STYLES.get(label) or next(spare) for label in labels}
    return {k: {"label": k, "color": c, "linestyle": dash} for k, (c, dash) in pairs.items()}


def tidy(ax: Any, **settings: Any) -> None:
    """Apply `settings` with `ax.set`, add a light grid, and hide the top and right of the frame."""
    ax.set(**settings)
    ax.grid(color="0.9", linewidth=0.6)
    ax.spines[["top", "right"]].set_visible(False)


def legend(ax: Any) -> None:
    """Add a legend: inside the plot if it is short, and otherwise beside it, in a wider figure."""
    if len(ax.get_legend_handles_labels()[1]) <= MOST_INSIDE:
        ax.legend(frameon=False)
        return
    added = ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    inches = added.get_window_extent().width / ax.figure.dpi
    ax.figure.set_figwidth(ax.figure.get_figwidth() + inches)


def grid(count: int, width: float, height: float) -> tuple[Figure, list[Any]]:
    """Return a figure with `count` axes of this size in inches, in as few rows as is readable."""
    rows = math.ceil(count / MOST_IN_A_ROW)
    figure, axes = display.panels(math.ceil(count / rows), width, height, rows)
    for spare in axes[count:]:
        spare.remove()
    return figure, list(axes[:count])


def pictures(images: Mapping[str, Array], limits: Any = (0, 1), **style: Any) -> Figure:
    """Draw images in a row, each under its key as a title, and return the figure.

    All share the grey scale `limits`. With ``limits=None``, each has its own scale and colour bar.
    Other keywords go to Matplotlib's `imshow`.
    """
    figure, axes = grid(len(images), 2.3 if limits else 3.5, 2.8)
    scale = dict(zip(("vmin", "vmax"), limits or (None, None), strict=True))
    for ax, (title, image) in zip(axes, images.items(), strict=True):
        wide = image.ndim == 2 and image.shape[0] != image.shape[1]
        aspect = "auto" if wide else "equal"
        display.draw_signal(ax, image, title, bar=not limits, aspect=aspect, **scale, **style)
        ax.title.set_fontsize(11)
    return display.finish(figure)


def colour_pictures(images: Mapping[str, Array]) -> Figure:
    """Draw titled RGB images, with values in [0, 1], in a row."""
    figure, axes = display.panels(len(images), 2.3, 2.8)
    for ax, (title, image) in zip(axes, images.items(), strict=True):
        ax.imshow(image.clip(0, 1))
        ax.set_title(title, fontsize=11, parse_math=False)
        ax.set(xticks=[], yticks=[])
    return display.finish(figure)


def save(figure: Figure, folder: Path, name: str) -> None:
    """Write the figure as PDF and PNG, unless the files there already show the same picture.

    A solver's last digits differ from one processor to another. That changes the files' bytes but
    not the picture, and version control should not see it as a change.
    """
    save_copies(figure, [folder], name)


def save_copies(figure: Figure, folders: Sequence[Path], name: str) -> None:
    """Do as `save` does for each folder, but draw no file that one of them already has."""
    from matplotlib import rc_context

    picture, document = io.BytesIO(), io.BytesIO()
    options: dict[str, Any] = {"dpi": 200, "bbox_inches": "tight"}
    figure.savefig(picture, format="png", metadata={"Software": None}, **options)
    files = [(folder / f"{name}.png", folder / f"{name}.pdf") for folder in folders]
    current = [pdf for png, pdf in files if pdf.exists() and _looks_the_same(picture, png)]
    if current:
        document.write(current[0].read_bytes())
    else:
        undated = dict.fromkeys(("CreationDate", "Creator", "Producer"))
        with rc_context({"pdf.fonttype": 42}):
            figure.savefig(document, format="pdf", metadata=undated, **options)
    for png, pdf in files:
        if pdf in current:
            continue
        # The PNG is written last, since it stands for both files in the comparison above.
        for path, content in ((pdf, document), (png, picture)):
            with archive.atomic(path) as scratch:
                scratch.write_bytes(content.getvalue())


def _looks_the_same(picture: io.BytesIO, path: Path) -> bool:
    """Return whether a new PNG picture matches the file at `path`, within `PIXEL_TOLERANCE`."""
    from PIL import Image

    try:
        with Image.open(picture) as first, Image.open(path) as second:
            new, old = (np.asarray(image.convert("RGBA"), np.int16) for image in (first, second))
    except OSError:  # The file is missing or damaged.
        return False
    return new.shape == old.shape and bool(np.abs(new - old).max() <= PIXEL_TOLERANCE)


def save_table(rows: Sequence[Mapping[str, object]], folder: Path, name: str) -> None:
    """Write rows that have the same keys to `name`.csv, with six digits for each float."""
    text = io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]), lineterminator="\n")
    writer.writeheader()
    for row in rows:
        writer.writerow({k: f"{x:.6g}" if isinstance(x, float) else x for k, x in row.items()})
    with archive.atomic(folder / f"{name}.csv") as scratch:
        scratch.write_text(text.getvalue(), encoding="utf-8", newline="")


class Table:
    """A table that a notebook renders, and that prints as Markdown text anywhere else."""

    def __init__(self, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        self.rows = [[str(cell) for cell in row] for row in (header, ["---"] * len(header), *rows)]

    def __repr__(self) -> str:
        return "\n".join(f"| {' | '.join(row)} |" for row in self.rows)

    _repr_markdown_ = __repr__
