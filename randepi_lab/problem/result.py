"""`Result`, which every solver returns, and the records from which it is built."""

import json
import math
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..support import archive, display
from ..support.checks import Array
from ..support.inputs import Inputs

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class ConvergenceWarning(UserWarning):
    """The warning that `solve` gives when it has proved no solution to the requested tolerance.

    The result is still returned. Its status is "settled", "max_epochs" or "infeasible", and its
    message, which the warning repeats, says what is known. `pdhg` and `randomized` never give it.

    Examples
    --------
    Turn the warning into an error, so that a script cannot go on with an unsolved problem. Here no
    point within the bounds is close enough to the data.

    >>> import warnings
    >>> import randepi_lab as rl
    >>> problem = rl.Problem(None, [3.0, 0.0], 1.0, rl.L1(), bounds=(0, 1))
    >>> with warnings.catch_warnings(action="error", category=rl.ConvergenceWarning):
    ...     try:
    ...         rl.solve(problem)
    ...     except rl.ConvergenceWarning as warning:
    ...         print(str(warning).split(":")[0])
    infeasible
    """


class DualPoint(NamedTuple):
    """The dual variables and solver state that a result keeps for a warm start."""

    #: The dual variable of each term of the regulariser that needs one.
    z: list[Array]
    #: The dual variable of the data constraint, with an entry for each row of Phi.
    w: Array
    #: What `solve` learnt about its step sizes. It is empty for the other solvers.
    tuning: dict[str, Any]


@dataclass(frozen=True)
class Certificate:
    """An image in real form, and what is proved about it. `Result` defines the shared fields."""

    u: Array
    objective: float
    misfit: float
    violation: float
    #: The relative duality gap, capped at 1. Its lower bound on the optimum is always proved, but
    #: the objective is an upper bound only if u is feasible.
    gap: float
    #: Whether u meets the constraint, up to rounding.
    feasible: bool


@dataclass(repr=False, eq=False, kw_only=True)
class Result(display.Summary):
    r"""The estimate that a solver found, how good it is, and the history of the run.

    `solve`, `randomized` and `pdhg` return a result, and `Result.load` reads a saved one. Printing
    it shows a summary. Pass it to `solve` as ``start`` to continue from it.

    Attributes
    ----------
    u : numpy.ndarray
        The estimate, as a flat float64 or complex128 array. `image` gives it the image's shape.
    status : str
        How the run ended. "converged" means that `u` is proved to meet the constraint and to have
        an objective within the tolerance of the optimum. "infeasible" means that it is proved that
        no image within the bounds meets the constraint together with those of any `Term`.
        "settled" means that `u` meets the constraint, and that the run stood still without
        finding a proof. Only `solve` gives these three. "max_epochs" means that the run used all
        its epochs, and "stopped" that the callback or Ctrl-C ended it.
    message : str
        Why the run ended, in words.
    method : str
        The iteration that ran: "randomized", "deterministic", or "randomized, then deterministic".
        It is "unknown" for a result that was loaded from a file of format version 1.
    epochs : int
        The number of epochs, or passes over the data. It is zero if `solve` could already decide
        the status from its starting point.
    objective : float
        The value of the regulariser at `u`.
    misfit : float
        The data misfit of `u`.
    epsilon : float
        The largest misfit that the problem allowed.
    gap : float or None
        The relative duality gap, as defined in the notes. It is None if the regulariser has a
        `Term` without a conjugate.
    violation : float
        The relative excess of the misfit, ``max(misfit / epsilon - 1, 0)``. If `epsilon` is zero
        to within rounding, it is the norm of the residual divided by that of the data.
    history : dict of numpy.ndarray
        The arrays "epoch", "objective" and "misfit", with an entry for each epoch. To save
        products, `solve` records the misfit of the residuals that its steps last computed, which
        may lag behind the estimate. Unless `gap` is None, it also adds "gap", the least gap that
        it had proved by then, and "estimated_gap", which proves nothing. The first is 1 until a
        proof is attempted, and ends with `gap`. In a result of format 1 or 2, "gap" holds the
        estimates.

    Notes
    -----
    The solver's dual variables give a lower bound :math:`D` on the optimal objective. If `u` meets
    the constraint, its objective :math:`P` is an upper bound, and

    .. math:: \text{gap} = \min\left(\frac{P - D}{\max(|P|, |D|)},\; 1\right).

    If `u` does not meet the constraint, :math:`P` can lie below the optimum. The gap then includes
    an estimate of that shortfall, and is not a proof. So read it together with `violation`.

    Examples
    --------
    The point of least l1 norm within a distance of 1 from (3, 0) is (2, 0).

    >>> import numpy as np
    >>> import randepi_lab as rl
    >>> result = rl.solve(rl.Problem(None, [3.0, 0.0], 1.0, rl.L1()))
    >>> result.status
    'converged'
    >>> np.allclose(result.u, [2, 0], atol=1e-3), bool(result.gap <= 1e-4)
    (True, True)
    """

    u: Array
    status: str
    message: str
    method: str = "unknown"
    epochs: int
    objective: float
    misfit: float
    epsilon: float
    gap: float | None
    violation: float
    history: dict[str, Array]
    # The remaining fields are internal to the package.
    image_shape: tuple[int, ...]
    channel_axis: int | None
    dual: DualPoint
    # `inputs` lists the files that the data came from, which `save` must not overwrite.
    inputs: Inputs = field(default_factory=Inputs)

    @property
    def image(self) -> Array:
        """The estimate `u` as an array in the shape of the image. It is a view, not a copy.

        The shape comes from the regulariser, a projector or a PyLops operator. If none of them
        has one, it is the shape of the data when ``phi`` is square, and is flat otherwise.

        Examples
        --------
        >>> import numpy as np
        >>> import randepi_lab as rl
        >>> result = rl.pdhg(rl.Problem(None, np.eye(3), 0.1, rl.TV((3, 3))), epochs=10)
        >>> result.u.shape, result.image.shape
        ((9,), (3, 3))
        """
        return self.u.reshape(self.image_shape)

    @property
    def min_epsilon(self) -> float | None:
        """A value of ``epsilon`` that is feasible if the status is "infeasible", and else None.

        It is the misfit of `u`, the best fit that was found within the bounds and the constraints
        of any `Term`, so the least feasible value may be smaller. `message` gives a proved lower
        limit. It is None, and `objective` is infinite, if no image was found that meets those
        terms. For counts, it is infinite if none was found that gives every count a positive mean.

        Examples
        --------
        The nearest point to (3, 0) within the bounds is (1, 0), whose misfit is 4.

        >>> import warnings
        >>> import randepi_lab as rl
        >>> problem = rl.Problem(None, [3.0, 0.0], 1.0, rl.L1(), bounds=(0, 1))
        >>> with warnings.catch_warnings(action="ignore", category=rl.ConvergenceWarning):
        ...     result = rl.solve(problem)
        >>> result.status, round(result.min_epsilon, 2)
        ('infeasible', 4.0)
        """
        return self.misfit if self.status == "infeasible" and self.objective < math.inf else None

    def save(self, path: archive.PathLike) -> None:
        """Write the result to a file that `Result.load` can read.

        The file is a NumPy .npz archive with a format version. It holds the dual variables too, but
        not the problem. It is written atomically, so a failed write leaves an older file intact.

        Parameters
        ----------
        path : str or os.PathLike
            The name of the file, to which no suffix is added. An existing file is replaced, and
            missing folders are created.

        Raises
        ------
        ValueError
            If the result comes from a scan, and `path` is one of the scan's files or lies in its
            folder of frames.
        OSError
            If the file cannot be written.

        Examples
        --------
        >>> import tempfile
        >>> from pathlib import Path
        >>> import randepi_lab as rl
        >>> result = rl.pdhg(rl.Problem(None, [3.0, 0.0], 1.0, rl.L1()), epochs=10)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     result.save(Path(folder) / "result.npz")
        ...     print([file.name for file in Path(folder).iterdir()])
        ['result.npz']
        """
        # Arrays are stored by name, and the other fields as one JSON text, "facts". The keys with
        # a leading underscore are part of the file format.
        facts = {f.name: getattr(self, f.name) for f in fields(self)}
        facts.pop("inputs").check_spared(Path(path))
        z, w, facts["_tuning"] = facts.pop("dual")
        facts |= {"_shape": facts.pop("image_shape"), "_channel_axis": facts.pop("channel_axis")}
        arrays = {"u": facts.pop("u"), "w": w} | archive.prefixed("z", dict(enumerate(z)))
        arrays |= archive.prefixed("history", facts.pop("history"))
        archive.save(path, "result", arrays | {"facts": json.dumps(facts)})

    @classmethod
    def load(cls, path: archive.PathLike) -> "Result":
        """Read a result that `save` wrote, in this release or an earlier one.

        Parameters
        ----------
        path : str or os.PathLike
            The file to read. It is read without pickle, so it cannot run code.

        Returns
        -------
        Result
            The stored result, which can also serve as a warm start for `solve`.

        Raises
        ------
        ValueError
            If the file is not a result, is damaged, holds more than 16 GiB, or has a newer format
            than this release can read.
        OSError
            If the file cannot be opened.

        Examples
        --------
        >>> import tempfile
        >>> from pathlib import Path
        >>> import randepi_lab as rl
        >>> result = rl.pdhg(rl.Problem(None, [3.0, 0.0], 1.0, rl.L1()), epochs=10)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     result.save(Path(folder) / "result.npz")
        ...     loaded = rl.Result.load(Path(folder) / "result.npz")
        >>> loaded.epochs, bool((loaded.u == result.u).all())
        (10, True)
        """
        arrays = archive.load(path, "result")
        try:
            facts, z = json.loads(str(arrays["facts"])), archive.section("z", arrays)
            parts = [z[str(j)] for j in range(len(z))]
            result = cls(
                u=arrays["u"],
                history=archive.section("history", arrays),
                image_shape=tuple(facts.pop("_shape")),
                channel_axis=facts.pop("_channel_axis", None),
                dual=DualPoint(parts, arrays["w"], facts.pop("_tuning", {})),
                **facts,
            )
            if result.u.shape != (math.prod(result.image_shape),):
                raise ValueError("u does not have the stored shape")
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise ValueError(f"{path} is a damaged result: {error}") from error
        return result

    def plot(self) -> "Figure":
        """Draw the estimate and the history of the run.

        Returns
        -------
        matplotlib.figure.Figure
            A row of three panels. The first shows the estimate as a curve, an image, or the middle
            slice of a volume. The second shows the objective in each epoch. The third shows the
            misfit's relative distance from `epsilon` (the misfit itself if that is zero) and, for
            `solve`, the estimated and the proved duality gap. A complex estimate takes two panels,
            for modulus and phase.

        Examples
        --------
        >>> import matplotlib.pyplot as plt
        >>> import randepi_lab as rl
        >>> figure = rl.pdhg(rl.Problem(None, [3.0, 0.0], 1.0, rl.L1()), epochs=50).plot()
        >>> [ax.get_title() for ax in figure.axes]
        ['max_epochs after 50 epochs', 'Objective', 'Convergence']
        >>> plt.close(figure)
        """
        title = display.outcome(self.status, self.epochs)
        image, draw = self.image, display.draw_signal
        if self.channel_axis is not None:
            image, draw = np.moveaxis(image, self.channel_axis, -1), display.draw_colours
        figure, axes = display.panels(4 if np.iscomplexobj(image) else 3)
        if np.iscomplexobj(image):
            draw(axes[0], np.abs(image), "Modulus")
            draw(axes[1], np.angle(image), "Phase", cmap="twilight", vmin=-np.pi, vmax=np.pi)
            figure.suptitle(title, parse_math=False)
        else:
            draw(axes[0], image, title)
        display.draw_history(axes[-2:], self.history, self.epsilon)
        return display.finish(figure)

    def _facts(self) -> dict[str, str]:
        return {
            "status": f"{self.status}: {self.message}",
            "method": self.method,
            "epochs": str(self.epochs),
            "objective": f"{self.objective:.5g}",
            "misfit": f"{self.misfit:.4g} (epsilon {self.epsilon:.4g})",
            "duality gap": "none" if self.gap is None else f"at most {_rounded_up(self.gap):g}",
        }


def _rounded_up(gap: float) -> float:
    """Round up to one significant digit, because the second differs between processors."""
    unit = 10.0 ** math.floor(math.log10(gap)) if gap > 0 else 1.0
    return math.ceil(gap / unit) * unit
