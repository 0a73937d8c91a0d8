"""Text and HTML summaries of objects, and helpers that draw arrays with Matplotlib.

Matplotlib is imported only inside the functions, because it is slow to import and most scripts
never draw.
"""

import html
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from .checks import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: At most this many channels are drawn side by side, because more would not fit in one panel.
MAX_CHANNELS = 4


class Summary:
    """A base class for objects that print as a table: plain in a terminal, HTML in a notebook."""

    def _facts(self) -> dict[str, str]:
        """Return the rows of the table, as a label and a text for each."""
        raise NotImplementedError

    def __repr__(self) -> str:
        facts = self._facts()
        width = max(map(len, facts))
        lines = [f"  {key:<{width}}  {value}" for key, value in facts.items()]
        return "\n".join([type(self).__name__, *lines])

    def _repr_html_(self) -> str:
        cell = 'style="text-align:left"'
        rows = "".join(
            f"<tr><th {cell}>{html.escape(key)}</th><td {cell}>{html.escape(value)}</td></tr>"
            for key, value in self._facts().items()
        )
        # The classes keep MathJax from typesetting a file name that holds dollar signs.
        return (
            '<table class="tex2jax_ignore mathjax_ignore">'
            f'<tr><th colspan="2" {cell}>{type(self).__name__}</th></tr>{rows}</table>'
        )


def outcome(status: str, epochs: int) -> str:
    """Say how and when a run ended, as in "converged after 40 epochs"."""
    when = f"after {epochs} epoch{'s' * (epochs > 1)}" if epochs else "before the first epoch"
    return f"{status} {when}"


def panels(columns: int, width: float = 3.6, height: float = 3.2, rows: int = 1) -> tuple[Any, Any]:
    """Return a new pyplot figure and a flat array of its axes. The sizes are inches per panel."""
    import matplotlib.pyplot as plt

    size = (columns * width, rows * height)
    figure, axes = plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)
    return figure, axes.ravel()


def finish(figure: "Figure") -> "Figure":
    """Return a figure. In a notebook it is closed first, or the cell would show it twice."""
    import matplotlib.pyplot as plt

    if "inline" in plt.get_backend():
        plt.close(figure)
    return figure


def draw_signal(ax: Any, signal: Array, title: str, *, bar: bool = True, **style: Any) -> None:
    """Draw a curve, an image, or a volume's middle slice. `bar` adds a colour bar to an image."""
    while signal.ndim > 2:
        signal = signal[len(signal) // 2]
    ax.set_title(title, parse_math=False)
    if signal.ndim == 1:
        ax.plot(signal, linewidth=1)
        return
    shown = ax.imshow(signal, **{"cmap": "gray", **style})
    ax.set(xticks=[], yticks=[])
    if bar:
        ax.figure.colorbar(shown, ax=ax, shrink=0.8)


def draw_colours(ax: Any, signal: Array, title: str, **style: Any) -> None:
    """Draw a signal whose last axis holds its channels.

    A one-dimensional signal gets a curve for each channel. An image with three or four channels is
    drawn in RGB colour, unless a `style` is given. Otherwise the channels are drawn side by side.
    """
    while signal.ndim > 3:
        signal = signal[len(signal) // 2]
    ax.set_title(title, parse_math=False)
    if signal.ndim == 2:
        ax.plot(signal, linewidth=1)
    elif signal.shape[-1] in (3, 4) and not style:
        low, high = np.min(signal), np.max(signal)
        ax.imshow(((signal[..., :3] - low) / (high - low or 1.0)).clip(0, 1))
        ax.set(xticks=[], yticks=[])
    else:
        channels = np.unstack(signal[..., :MAX_CHANNELS], axis=-1)
        draw_signal(ax, np.hstack(channels), title, **style)


def number_axes(ax: Any, across: str, down: str) -> None:
    """Restore the ticks that `draw_signal` removes, and label the horizontal and vertical axes."""
    from matplotlib.ticker import MaxNLocator

    for axis, label in ((ax.xaxis, across), (ax.yaxis, down)):
        axis.set_major_locator(MaxNLocator(6, integer=True))
        axis.set_label_text(label)


def draw_history(axes: Any, history: Mapping[str, Array], epsilon: float) -> None:
    """Draw the objective on axes[0], and the misfit's relative error and the gap on axes[1]."""
    epochs = history["epoch"]
    axes[0].plot(epochs, history["objective"], color="#0072B2")
    axes[0].set(xlabel="Epochs", title="Objective")
    curves = {"misfit": history["misfit"]}
    if epsilon:
        curves = {"|misfit / ε̄ - 1|": np.abs(history["misfit"] / epsilon - 1)}
    if "estimated_gap" in history:
        curves |= {"estimated gap": history["estimated_gap"], "proved gap": history["gap"]}
    elif "gap" in history:  # A result of format 1 or 2 has its estimates under this name.
        curves["estimated gap"] = history["gap"]
    colors = "#D55E00", "#009E73", "black"
    for (label, values), color in zip(curves.items(), colors, strict=False):
        axes[1].plot(epochs, values, label=label, color=color)
    if any((values > 0).any() for values in curves.values()):
        axes[1].set_yscale("log", nonpositive="mask")
    axes[1].set(xlabel="Epochs", title="Convergence")
    axes[1].legend()
