"""The shapes that a problem's arguments state, and a warning where two of them disagree.

Arrays are flattened row by row. So a transposed one has the right number of entries, and would pose
another problem without any error.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from ..operators.composites import BlockDiagonal, ColumnWeighted
from ..operators.linear_maps import Opaque, Operator, Stacked, Weighted
from ..operators.unwrapping import factors
from ..support.advice import warn
from .regularizers import Regularizer

Shape = tuple[int, ...]
#: An argument's name, and the shapes that it allows an array to have. There may be none.
Claim = tuple[str, Sequence[Shape]]

#: Where projectors and PyLops operators keep the shapes of their input and of their output.
INPUT, OUTPUT = ("image_shape", "grid_shape", "dims"), ("sinogram_shape", "dimsd")


def review_shapes(
    phi: Operator, regularizer: Regularizer, data: Shape, weights: Any, background: Any, bounds: Any
) -> None:
    """Warn of arguments of a `Problem` that are transposed against each other."""
    inputs, outputs = _stated_by(phi, INPUT), _stated_by(phi, OUTPUT)
    arrays = _claims({"weights": weights, "background": background})
    # Each group holds the claims about one array.
    groups: list[list[Claim]] = [[("the output of phi", outputs), ("data", [data]), *arrays]]

    if not (inputs or outputs) and phi.shape[0] == phi.shape[1]:
        claims: list[Claim] = [("data", [data])]  # A blur keeps the shape of its image.
    else:
        claims = [("the input of phi", inputs)]
    for term, shape in zip(regularizer.terms, regularizer.shapes, strict=True):
        claim: Claim = f"the regularizer ({term.name})", [shape]
        if operator := term.psi.operator:
            groups.append([("the output of its operator", _stated_by(operator, OUTPUT)), claim])
            claim = f"the input of the operator in {claim[0]}", _stated_by(operator, INPUT)
        claims.append(claim)
    limits = zip(
        ("the lower bound", "the upper bound"), () if bounds is None else bounds, strict=False
    )
    compare(*groups, [*claims, *_claims(dict(limits))])


def compare(*groups: Sequence[Claim]) -> None:
    """Warn of the first two claims of one group that have the same sides in different orders."""
    rivals = (pair for claims in groups for pair in combinations(claims, 2))
    for (name, shapes), (other_name, other_shapes) in rivals:
        pairs = [(a, b) for a in _shapes(shapes) for b in _shapes(other_shapes)]
        permuted = [(a, b) for a, b in pairs if sorted(a) == sorted(b)]
        if permuted and all(a != b for a, b in permuted):
            warn(
                f"{other_name} has the shape {permuted[0][1]}, but {name} has {permuted[0][0]}. "
                "Arrays are flattened row by row, so transpose one of them, or state its sides in "
                "the other's order"
            )
            return


def _claims(arrays: dict[str, Any]) -> list[Claim]:
    return [(name, [np.shape(array)]) for name, array in arrays.items()]


def _shapes(candidates: Iterable[Any]) -> list[Shape]:
    """Return the candidates that are shapes with two or more axes, without any sides of 1."""
    shapes = (shape for shape in candidates if isinstance(shape, tuple | list))
    squeezed = (tuple(int(side) for side in shape if side > 1) for shape in shapes)
    return [shape for shape in squeezed if len(shape) > 1]


def _stated_by(operator: Operator, names: Sequence[str]) -> list[Shape]:
    """Return the shapes that an operator states for its `INPUT` or its `OUTPUT`."""
    if operator.source is not None and (shapes := _stated_by(Opaque(operator.source), names)):
        return shapes
    if isinstance(operator, BlockDiagonal):
        return []
    if isinstance(operator, Weighted | ColumnWeighted):
        return _stated_by(operator.inner, names)
    if isinstance(operator, Stacked):
        parts = [_stated_by(part, names) for part in operator.parts]
        if names is INPUT:
            return [shape for shapes in parts for shape in shapes]
        return list(_joined([shapes[0] for shapes in parts])) if all(parts) else []
    if not isinstance(operator, Opaque):
        return _shapes(getattr(operator, name, None) for name in names)

    # In a product, a square factor without a shape, such as a mask, passes on that of the next.
    chain = [factor for factor in factors(operator.operator) if hasattr(factor, "matvec")]
    if shapes := _shapes(getattr(operator.operator, name, None) for name in names):
        return shapes
    for factor in reversed(chain) if names is INPUT else chain:
        shapes = _shapes(getattr(factor, name, None) for name in names)
        if shapes or factor.shape[0] != factor.shape[1]:
            break
    return shapes


def _joined(shapes: Sequence[Shape]) -> Iterator[Shape]:
    """Yield the shapes that NumPy's `concatenate` and `stack` give to arrays of these shapes."""
    if len({shape[1:] for shape in shapes}) == 1:
        yield (sum(shape[0] for shape in shapes), *shapes[0][1:])
    if len(set(shapes)) == 1:
        yield (len(shapes), *shapes[0])
