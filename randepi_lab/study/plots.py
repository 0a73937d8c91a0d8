"""The look of the study: one colour for each method, rows of pictures, tables and files."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from ..support import archive, display
from ..support.checks import Array

DETERMINISTIC, TUNED, SOLVE = "Deterministic", "Deterministic, tuned", "solve"
RESTARTED = "Deterministic, restarted"


def randomized_label(n_blocks: int) -> str:
    return f"Randomized, L = {n_blocks}"


# Okabe and Ito's colour-blind-safe palette. The dashes tell the methods apart in grey too.
_STYLES: dict[str, tuple[str, Any]] = {
    DETERMINISTIC: ("#D55E00", "--"),
    TUNED: ("#E69F00", ":"),
    RESTARTED: ("#000000", (0, (4, 1, 1, 1, 1, 1))),
    randomized_label(10): ("#0072B2", "-"),
    randomized_label(50): ("#009E73", "-."),
    SOLVE: ("#CC79A7", "-"),
}
_SPARE = [(color, dash) for dash in ("-", "--", ":") for color in ("#56B4E9", "#555555", "#332288")]


def styles(labels: Iterable[str]) -> dict[str, dict[str, Any]]:
    """Return the keywords that draw each method's line."""
    spare = iter(_SPARE)
    pairs = {label: _STYLES.get(label) or next(spare) for label in labels}
    return {k: {"label": k, "color": c, "linestyle": dash} for k, (c, dash) in pairs.items()}


def tidy(ax: Any, **settings: Any) -> None:
    ax.set(**settings)
    ax.grid(color="0.9", linewidth=0.6)
    ax.spines[["top", "right"]].set_visible(False)


def pictures(images: Mapping[str, Array], limits: Any = (0, 1), **style: Any) -> Figure:
    """Draw titled images in a row. With `limits=None` each has its own scale and colour bar."""
    figure, axes = display.panels(len(images), 2.3 if limits else 3.5, 2.8)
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
    """Write PNG and PDF, free of dates and versions so that equal figures are equal files."""
    from matplotlib import rc_context

    forms = {
        "png": {"Software": None},
        "pdf": dict.fromkeys(("CreationDate", "Creator", "Producer")),
    }
    for suffix, metadata in forms.items():
        with (
            archive.atomic(folder / f"{name}.{suffix}") as scratch,
            rc_context({"pdf.fonttype": 42}),
        ):
            figure.savefig(scratch, dpi=200, bbox_inches="tight", metadata=metadata)


class Table:
    """Rows of text, shown as Markdown in a notebook and a terminal alike."""

    def __init__(self, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        self.rows = [[str(cell) for cell in row] for row in (header, ["---"] * len(header), *rows)]

    def __repr__(self) -> str:
        return "\n".join(f"| {' | '.join(row)} |" for row in self.rows)

    _repr_markdown_ = __repr__
