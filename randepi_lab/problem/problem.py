"""`Problem`, the constrained reconstruction problem of the paper's equation (5).

It checks the user's arguments and converts them to a `StandardForm`, which the solvers read.
"""

import inspect
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from ..operators.linear_maps import Sparse
from ..operators.wrapping import as_operator, real_form
from ..support import checks
from ..support.checks import Array
from ..support.display import Summary
from ..support.vectors import as_pairs
from .arguments import (
    implied_shape,
    read_bounds,
    read_regularizer,
    stated_shape,
    with_checked_terms,
)
from .counts import check_explained
from .measurements import Measurements
from .regularizers import Regularizer
from .shapes import compare, review_shapes
from .standard_form import StandardForm

_REMEDIES = {
    "sigma": "Set epsilon for the new noise level, or make a new Problem",
    "data": "Make a new Problem for the new data. To reuse a result, pass it to solve as start=",
}


class Problem(Summary):
    r"""A reconstruction problem: minimise a regulariser, subject to a bound on the data misfit.

    Pass it to `solve`, `randomized` or `pdhg`. It has M measurements and N unknowns.

    Parameters
    ----------
    phi : array, sparse matrix, linear operator, list of these, or None
        The M x N observation operator, real or complex. A linear operator is a projector such as
        `ParallelBeam`, or any object with ``shape``, ``matvec`` and ``rmatvec``, as in SciPy and
        PyLops. A list holds blocks of rows, from top to bottom, and None is the identity. A matrix
        is not copied, so do not change it afterwards.
    data : array_like
        The M measurements, in any shape. They are flattened row by row. The masked entries of a
        masked array get zero weight.
    epsilon : float, optional
        The largest misfit allowed. For the fidelities "l2" and "l1", give either this or `sigma`.
        For "poisson", the default is the misfit that the true means are expected to have, which
        is estimated from the counts.
    regularizer : TV, L1, L21, Term, or a list or sum of multiples of these
        The function to minimise. It is required.
    bounds : (lower, upper), optional
        Limits on the unknowns. Each is a number, an array with an entry for each unknown, or None
        for no limit.
    sigma : float, optional
        The standard deviation of the noise, after weighting. It sets `epsilon` to the mean misfit
        of such Gaussian noise, as given in the notes.
    fidelity : {"l2", "l1", "poisson"}, default "l2"
        How the misfit is measured. "l2" suits Gaussian noise, "l1" data with outliers, and
        "poisson" counts.
    weights : array_like, optional
        A non-negative factor for each measurement, such as the reciprocal of its standard
        deviation, or an array that broadcasts to `data`. A weight of zero masks a measurement,
        which may then be NaN.
    background : float or array_like, optional
        For "poisson" only, the mean counts that do not come from the unknowns. It broadcasts like
        `weights`.
    real : bool, default False
        Keep the unknowns real even if `phi` or `data` is complex. Any finite bound does so too.

    Attributes
    ----------
    phi : object
        The observation operator, as it was passed.
    data : numpy.ndarray
        A flat, read-only copy of the measurements, with NaN for those that were masked.
    shape : tuple of int
        The numbers of measurements and of unknowns, (M, N).

    Raises
    ------
    ValueError
        If an argument is invalid, or if the sizes of two arguments disagree. Also if a linear
        operator's ``rmatvec`` is not the adjoint of its ``matvec``, if the value, prox and
        conjugate of a `Term` contradict each other, or if a measurement has counts although no
        image within the bounds gives it a positive mean.
    AttributeError
        If any attribute but `epsilon` is assigned. Make a new problem instead.

    Warns
    -----
    UserWarning
        If the shape of one argument is the transpose of another's, if `sigma` counts rows of `phi`
        that are zero and hold no noise, if a `Term` is not convex, or if the default `epsilon` for
        "poisson" is used with data that are not whole numbers.

    Notes
    -----
    With :math:`\Phi` for `phi`, :math:`v` for `data` and :math:`\bar\varepsilon` for `epsilon`,
    the problem is

    .. math::

        \min_u \; \sum_{j=1}^J \mathcal R_j(\Psi_j u)
        \quad \text{subject to} \quad
        \operatorname{misfit}(u) \le \bar\varepsilon, \quad
        \text{lower} \le u \le \text{upper}.

    Each term of the regulariser is a convex function :math:`\mathcal R_j` of a linear transform
    :math:`\Psi_j u`. With the weights :math:`c_i`, the background :math:`b` and the predicted data
    :math:`y = \Phi u + b`, the misfit is

    .. math::

        \operatorname{misfit}(u) = \begin{cases}
            \sum_i c_i^2 \, |y_i - v_i|^2 & \text{for l2}, \\
            \sum_i c_i \, |y_i - v_i| & \text{for l1}, \\
            \sum_i c_i \, \big(y_i - v_i + v_i \log(v_i / y_i)\big) & \text{for poisson}.
        \end{cases}

    The last is the Kullback-Leibler divergence, in which no :math:`y_i` may be negative. The first,
    without weights, gives equation (5) of the paper.

    If :math:`m` measurements are not masked, `sigma` sets :math:`\bar\varepsilon = m \sigma^2` for
    "l2" and :math:`\bar\varepsilon = m \sigma \sqrt{2 / \pi}` for "l1". For complex noise
    :math:`n`, :math:`\sigma^2` is the mean of :math:`|n|^2`, so the real and imaginary parts each
    have the standard deviation :math:`\sigma / \sqrt 2`. The value for "l1" is then
    :math:`m \sigma \sqrt\pi / 2`.

    References
    ----------
    S. Ono, "Efficient Constrained Signal Reconstruction by Randomized Epigraphical Projection",
    ICASSP 2019, arXiv:1810.12249.

    Examples
    --------
    Recover a piecewise constant signal of 40 samples from 30 noisy measurements.

    >>> import numpy as np
    >>> import randepi_lab as rl
    >>> rng = np.random.default_rng(0)
    >>> phi, truth = rng.normal(size=(30, 40)), np.repeat([0.2, 1.0, 0.5, 0.0], 10)
    >>> data = phi @ truth + rng.normal(0, 0.05, 30)
    >>> problem = rl.Problem(phi, data, sigma=0.05, regularizer=rl.TV(40), bounds=(0, 1))
    >>> problem.shape, round(problem.epsilon, 3)
    ((30, 40), 0.075)
    >>> result = rl.solve(problem)
    >>> result.status, bool(np.abs(result.u - truth).max() < 0.1)
    ('converged', True)
    """

    def __init__(
        self,
        phi: Any,
        data: ArrayLike,
        epsilon: float | None = None,
        regularizer: Regularizer | Sequence[Regularizer] | None = None,
        bounds: tuple[ArrayLike | None, ArrayLike | None] | None = None,
        *,
        sigma: float | None = None,
        fidelity: str = "l2",
        weights: ArrayLike | None = None,
        background: ArrayLike | None = None,
        real: bool = False,
    ) -> None:
        given = None if phi is None else as_operator("phi", phi)
        measured = Measurements(phi, given.shape[0] if given else None, data, weights)
        operator = given or Sparse(scipy.sparse.eye_array(measured.size, format="csr"))
        self.phi, self.shape, self.data = phi, operator.shape, measured.data
        self._masked_count = int(np.count_nonzero(~measured.used))

        total = read_regularizer(regularizer, self.shape[1])
        terms = total.terms
        stated, channel_axis = stated_shape(phi, terms, measured.shape)
        box = read_bounds(bounds, stated or self.shape[1:])
        complex_data = operator.is_complex or np.iscomplexobj(self.data)
        must_be_real = checks.flag("real", real) or np.isfinite(box).any()
        complex_unknown = complex_data and not must_be_real
        image_shape = stated or implied_shape(operator, terms, measured.shape)
        real_phi = real_form("phi", operator, complex_unknown) if complex_data else operator
        weighted, target, kind = measured.constraint(real_phi, fidelity, background, complex_data)
        form = StandardForm(
            operator=weighted,
            target=target,
            terms=[term.for_unknown(complex_unknown) for term in terms],
            bounds=read_bounds(None, image_shape) if complex_unknown else box,
            fidelity=kind,
            epsilon=measured.epsilon(kind, epsilon, sigma),
            image_shape=image_shape,
            channel_axis=channel_axis,
            is_complex=complex_unknown,
        )

        review_shapes(operator, total, measured.shape, weights, background, bounds)
        if sigma is not None:
            measured.review_zero_rows(operator, kind, form.epsilon)
        if kind.counts is not None:
            check_explained(form)
        # `form` is the checked record that the solvers read. It is internal to the package.
        self.form = with_checked_terms(form)

    def __setattr__(self, name: str, value: Any) -> None:
        """Refuse an assignment that the solvers would ignore. A subclass may add attributes."""
        is_argument = name in ("shape", *inspect.signature(Problem).parameters)
        is_added = type(self) is not Problem and not is_argument
        if "form" in vars(self) and name not in ("epsilon", "form") and not is_added:
            raise AttributeError(
                f"a Problem's {name} cannot be assigned: only epsilon can. "
                + _REMEDIES.get(name, "To change anything else, make a new Problem")
            )
        super().__setattr__(name, value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.data.flags.writeable = False  # Pickling and copying lose that flag.

    @property
    def epsilon(self) -> float:
        r"""The largest misfit allowed, :math:`\bar\varepsilon`, as a float.

        It may be assigned, to solve the same problem with a tighter or a looser constraint.

        Raises
        ------
        ValueError
            If the value assigned is negative or is not a finite number.

        Examples
        --------
        >>> import randepi_lab as rl
        >>> problem = rl.Problem(None, [3.0, 0.0], sigma=0.5, regularizer=rl.L1())
        >>> problem.epsilon
        0.5
        >>> problem.epsilon = 4
        >>> round(rl.solve(problem).objective, 2)
        1.0
        """
        return self.form.epsilon

    @epsilon.setter
    def epsilon(self, value: float) -> None:
        self.form = replace(self.form, epsilon=checks.number("epsilon", value, least=0))

    def objective(self, u: ArrayLike) -> float:
        r"""Evaluate the regulariser, which is the function that the problem minimises.

        Parameters
        ----------
        u : array_like
            The N unknowns, flat or in the shape of the image.

        Returns
        -------
        float
            The value of the regulariser. The constraint and the bounds are not checked.

        Raises
        ------
        ValueError
            If `u` does not hold N numbers, or is complex although the unknowns are real.

        Notes
        -----
        The value is the sum over the regulariser's terms,

        .. math:: \sum_{j=1}^J \mathcal R_j(\Psi_j u).

        Examples
        --------
        The total variation of this signal is the sum of its two jumps.

        >>> import randepi_lab as rl
        >>> problem = rl.Problem(None, [0.0, 0.0, 0.0, 0.0], 1.0, rl.TV(4))
        >>> problem.objective([0, 2, 2, 1])
        3.0
        """
        return self.form.objective(read_unknowns(self.form, "u", u))

    def misfit(self, u: ArrayLike) -> float:
        r"""Evaluate the data misfit, which the constraint requires to be at most `epsilon`.

        Parameters
        ----------
        u : array_like
            The N unknowns, flat or in the shape of the image.

        Returns
        -------
        float
            The misfit. For "poisson" it is infinite if a predicted mean is negative, or is zero
            for a measurement that has counts.

        Raises
        ------
        ValueError
            If `u` does not hold N numbers, or is complex although the unknowns are real.

        Notes
        -----
        For the default fidelity and no weights, the misfit is the *squared* norm

        .. math:: \|\Phi u - v\|_2^2.

        The notes of `Problem` give the other cases.

        Examples
        --------
        >>> import randepi_lab as rl
        >>> round(rl.Problem(None, [3.0, 4.0], 1.0, rl.L1()).misfit([0, 0]), 6)
        25.0
        >>> rl.Problem(None, [3.0, 4.0], 1.0, rl.L1(), fidelity="l1").misfit([0, 0])
        7.0
        """
        return self.form.misfit(self.form.residual(read_unknowns(self.form, "u", u)))

    def _facts(self) -> dict[str, str]:
        form, masked = self.form, self._masked_count
        lower, upper = form.bounds
        return {
            "unknowns": " x ".join(map(str, form.image_shape)) + ", complex" * form.is_complex,
            "measurements": f"{self.shape[0]}" + (f" ({masked} masked)" if masked else ""),
            "minimise": " + ".join(term.name for term in form.terms),
            "constraint": f"{form.fidelity.name} misfit <= {self.epsilon:.6g}",
            "bounds": "per entry" if lower.size > 1 else f"[{lower[0]:g}, {upper[0]:g}]",
        }


def read_unknowns(problem: StandardForm, name: str, value: ArrayLike) -> Array:
    """Check a user's image, and return it as the solvers hold it: flat, and in real form."""
    values, size = checks.masked_array(name, value)[0].ravel(), math.prod(problem.image_shape)
    if values.size != size:
        raise ValueError(f"{name} has {values.size} unknowns, but the problem has {size}")
    compare([("the problem's image", [problem.image_shape]), (name, [np.shape(value)])])
    return as_pairs(values) if problem.is_complex else checks.real_array(name, values, finite=False)
