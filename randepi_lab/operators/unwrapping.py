"""Taking apart the composite operators of PyLops and SciPy, so that their rows can be split.

Neither library is imported. Their classes are known by name, and a subclass, which may compute
something else, is left whole.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from ..support.checks import Array
from ..support.vectors import DOUBLE, ROUNDING_UNITS
from .composites import BlockDiagonal, ColumnWeighted
from .linear_maps import Operator, Stacked, Weighted

#: Called as wrap(name, value). It turns any part of a composite into a checked `Operator`.
Wrap = Callable[[str, Any], Operator]


class Native(ABC):
    """A public class of this package, such as a projector, that supplies its own `Operator`."""

    @abstractmethod
    def as_operator(self) -> Operator:
        """Return the operator, which is trusted and is not checked."""


def factors(value: Any) -> list[Any]:
    """Return the factors of a SciPy or PyLops product, from left to right, with any numbers first.

    Anything that is not a product is its own only factor.
    """
    kind = type(value).__name__
    if kind == "_ProductLinearOperator":
        return sorted((f for part in value.args for f in factors(part)), key=_is_operator)
    if kind == "_ScaledLinearOperator":
        return [value.args[1], *factors(value.args[0])]
    if kind == "LinearOperator" and getattr(value, "Op", None) is not None:
        return factors(value.Op)  # This is how PyLops wraps one of SciPy's operators.
    return [value]


def unwrapped(name: str, value: Any, wrap: Wrap) -> Operator | None:
    """Return `value` as an operator that can be split, or None if it has no such form.

    That form is a product of real numbers, real diagonals and one other factor. The other factor is
    a projector, or PyLops's `MatrixMult`, `VStack` or `BlockDiag`.
    """
    chain = factors(value)
    if not any(map(_has_parts, chain)):
        return None
    diagonals = [_diagonal(factor) for factor in chain] if len(chain) > 1 else [None]
    others = [place for place, diagonal in enumerate(diagonals) if diagonal is None]
    if len(others) != 1 or not _has_parts(chain[middle := others[0]]):
        return None
    if not (operator := _from_parts(name, chain[middle], wrap)):
        return None
    if right := diagonals[middle + 1 :]:
        operator = ColumnWeighted(operator, _product(right, operator.shape[1]))
    if left := diagonals[:middle]:
        operator = Weighted(operator, _product(left, operator.shape[0]))
    return operator


def _is_operator(factor: Any) -> bool:
    return not np.isscalar(factor)


def _pylops_class(value: Any) -> str | None:
    kind = type(value)
    return kind.__name__ if kind.__module__.startswith("pylops.") else None


def _has_parts(factor: Any) -> bool:
    if _pylops_class(factor) == "MatrixMult":  # It may also apply its matrix along one axis.
        return bool(factor.A.shape == factor.shape)
    return isinstance(factor, Native) or _pylops_class(factor) in ("VStack", "BlockDiag")


def _from_parts(name: str, value: Any, wrap: Wrap) -> Operator | None:
    if isinstance(value, Native):
        return value.as_operator()
    if (kind := _pylops_class(value)) == "MatrixMult":
        return wrap(name, value.A)
    parts = [wrap(f"part {k} of {name}", part) for k, part in enumerate(value.ops)]
    if kind == "VStack":
        return Stacked(parts)
    # Each block should take some rows of every part, so every part must allow that.
    return BlockDiagonal.of(parts) if all(part.cuts.size > 2 for part in parts) else None


def _diagonal(factor: Any) -> Any:
    """Return a real number as it is, the entries of a real diagonal, and None for anything else.

    A diagonal comes in many types, so it is known by what it does: it multiplies any vector, entry
    by entry, by its product with a vector of ones.
    """
    entries = factor
    if _is_operator(factor):
        size = factor.shape[1]
        if factor.shape[0] != size or isinstance(factor, Native):
            return None
        probe = np.random.default_rng(0).standard_normal(size)
        entries, image = (np.ravel(factor.matvec(x.copy())) for x in (np.ones(size), probe))
        if not np.allclose(image, entries * probe, rtol=ROUNDING_UNITS * DOUBLE, atol=0):
            return None
    return entries if np.isrealobj(entries) and np.isfinite(entries).all() else None


def _product(diagonals: list[Any], size: int) -> Array:
    weights = np.ones(size)
    for diagonal in diagonals:
        weights = weights * diagonal
    return weights
