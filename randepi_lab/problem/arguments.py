"""The readers of a problem's regulariser, image shape and bounds."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from ..operators.linear_maps import Operator
from ..support import checks
from ..support.vectors import norm
from .regularizers import Regularizer
from .shapes import Shape
from .standard_form import Bounds, StandardForm
from .terms.consistency import checked
from .terms.custom import Custom
from .terms.group_norm import Shaped
from .terms.penalty import Penalty


def read_regularizer(regularizer: Any, size: int) -> Regularizer:
    """Return a regulariser, or the sum of a list of them. Each term must act on `size` unknowns."""
    parts = regularizer if isinstance(regularizer, list | tuple) else [regularizer]
    if not parts or not all(isinstance(part, Regularizer) for part in parts):
        raise ValueError("regularizer must be a TV, an L1, an L21, a Term, or a list of them")
    total: Regularizer = reduce(Regularizer.__add__, parts)
    for term in total.terms:
        if term.psi.size not in (None, size):
            raise ValueError(
                f"regularizer ({term.name}) acts on {term.psi.size} unknowns, "
                f"but phi has {size} columns"
            )
    return total


def stated_shape(
    phi: Any, terms: Sequence[Penalty], data_shape: Shape
) -> tuple[Shape | None, int | None]:
    """Return the image's shape and channel axis, or None for either that is not stated.

    A regulariser's shape comes first. Otherwise it is the shape of a projector's image or, if phi
    is the identity, that of the data.
    """
    psi = next((term.psi for term in terms if term.psi.shape), None)
    if not (psi and psi.shape):
        return (data_shape if phi is None else getattr(phi, "image_shape", None)), None
    sides, data_sides = ([side for side in shape if side > 1] for shape in (psi.shape, data_shape))
    if phi is None and min(len(sides), len(data_sides)) > 1 and sides != data_sides:
        raise ValueError(f"data has shape {data_shape}, but the regularizer has {psi.shape}")
    return psi.shape, psi.channel_axis


def implied_shape(phi: Operator, terms: Sequence[Penalty], data_shape: Shape) -> Shape:
    """Choose the image's shape when none is stated.

    It is that of an operator that has one, such as a PyLops operator. Failing that, it is the shape
    of the data if they are a picture and phi is square, or else that of an `L21` on the unknowns.
    Otherwise the image is flat.
    """
    for operator in (phi, *(term.psi.operator for term in terms)):
        if operator and operator.image_shape:
            return operator.image_shape
    is_picture = phi.shape[0] == phi.shape[1] and sum(side > 1 for side in data_shape) > 1
    sides = (
        term.psi.sides for term in terms if isinstance(term.psi, Shaped) and term.psi.is_diagonal
    )
    return data_shape if is_picture else next(sides, phi.shape[1:])


def read_bounds(bounds: Any, image_shape: Shape) -> Bounds:
    """Return the checked bounds as two flat arrays of equal size. No bound is an infinite one."""
    try:
        low, high = (None, None) if bounds is None else bounds
    except (TypeError, ValueError):
        raise ValueError("bounds must be a pair, (lower, upper)") from None
    sides = []
    for side, default in ((low, -np.inf), (high, np.inf)):
        array = checks.real_array("bounds", default if side is None else side, finite=False)
        if np.isnan(array).any() or (array == -default).any():
            raise ValueError("bounds must not be NaN, nor infinite on the wrong side")
        misshapen = array.ndim == len(image_shape) and array.shape != image_shape
        if array.size != 1 and (array.size != math.prod(image_shape) or misshapen):
            raise ValueError(
                f"bounds have shape {array.shape}, but the unknowns have {image_shape}"
            )
        sides.append(array.ravel())
    lower, upper = (side.copy() for side in np.broadcast_arrays(*sides))
    if (lower > upper).any():
        raise ValueError("bounds are crossed: the lower bound exceeds the upper")
    return Bounds(lower, upper)


def with_checked_terms(problem: StandardForm) -> StandardForm:
    """Check each term that a user wrote, on vectors of the size that it will meet.

    That size comes from the shortest u with <Phi u, v> = |v|^2, which costs one product.
    """
    if not problem.has_user_terms:
        return problem
    length, unknowns = norm(problem.target) or 1.0, problem.shape[1]
    gain = norm(problem.operator.adjoint(problem.target / length)) or 1.0
    u = np.random.default_rng(0).normal(0, length / gain / math.sqrt(unknowns), unknowns)
    terms = [checked(t, t.psi.forward(u)) if isinstance(t, Custom) else t for t in problem.terms]
    return replace(problem, terms=terms)
