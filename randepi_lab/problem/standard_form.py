"""The standard form of a problem: the checked, real-valued record that the solvers read."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..operators.blocks import LinearMap
from ..operators.channels import Channels
from ..operators.linear_maps import Operator
from ..support.checks import Array, PerEntry
from ..support.vectors import as_complex, moduli, total
from .fidelity import Fidelity
from .terms.constraints import UserTerm
from .terms.penalty import Penalty


class Bounds(NamedTuple):
    """The bounds on u. Either both hold one number, or both hold one for each unknown."""

    lower: Array
    upper: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class StandardForm:
    """Minimise the sum of the terms, with misfit(operator u - target) <= epsilon and u in bounds.

    `operator` and `target` are Phi and v, already multiplied by the user's weights. A masked
    measurement has a target of zero, and any background has been subtracted from the target. A
    complex vector is held as a real one of twice the length: each real part, then its imaginary.
    """

    operator: Operator
    target: Array
    terms: Sequence[Penalty]
    bounds: Bounds
    fidelity: Fidelity
    epsilon: float
    image_shape: tuple[int, ...]
    channel_axis: int | None = None
    #: Whether u holds complex unknowns. These have no bounds, and |u_j| means their modulus.
    is_complex: bool = False
    #: The objective also has sum_j l1_weights[j] |u_j|. See `folded`.
    l1_weights: PerEntry = 0.0

    @property
    def shape(self) -> tuple[int, int]:
        return self.operator.shape

    @property
    def radius(self) -> float:
        """The constraint as a bound on the residual's `length`: the root of epsilon, for l2."""
        return self.fidelity.radius(self.epsilon)

    @property
    def has_gap(self) -> bool:
        """Whether the duality gap is reported, which needs a formula for every conjugate."""
        return all(term.has_conjugate for term in self.terms)

    @cached_property
    def has_user_terms(self) -> bool:
        return any(term.is_user_defined for term in self.terms)

    @cached_property
    def precision(self) -> float:
        """The relative rounding error of the least precise map."""
        return max([self.operator.precision, *(term.psi.precision for term in self.terms)])

    @property
    def maps(self) -> list[LinearMap]:
        """Each term's Psi and, last, Phi."""
        return [*(term.psi for term in self.terms), self.operator]

    @cached_property
    def has_l1(self) -> bool:
        return bool(np.any(self.l1_weights))

    @cached_property
    def has_bounds(self) -> bool:
        return any(np.isfinite(side).any() for side in self.bounds)

    @cached_property
    def box(self) -> Array:
        """The l1 weights and the two bounds as three rows, with one column if that serves all."""
        return np.array(np.broadcast_arrays(self.l1_weights, *self.bounds), np.float64)

    @property
    def channels(self) -> Channels:
        axes = () if self.channel_axis is None else (self.channel_axis,)
        colours = Channels(self.image_shape, axes)
        return colours.with_parts() if self.is_complex else colours

    def unknown(self, u: Array) -> Array:
        """Return u as users see it."""
        return as_complex(u) if self.is_complex else u

    def magnitudes(self, u: Array) -> Array:
        """Return |u_j| for each entry. Both parts of a complex unknown get its modulus."""
        return moduli(u).repeat(2) if self.is_complex else np.abs(u)

    def objective(self, u: Array) -> float:
        return self.value(u, self.images(u))

    def images(self, u: Array) -> list[Array]:
        """Return Psi_j u, the image of u under each term's map."""
        return [term.psi.forward(u) for term in self.terms]

    def value(self, u: Array, images: Sequence[Array]) -> float:
        """Return the objective, given Psi u."""
        terms = sum(term.value(y) for term, y in zip(self.terms, images, strict=True))
        return terms + self.l1_norm(u) if self.has_l1 else terms

    def l1_norm(self, u: Array) -> float:
        """Return the part of the objective that `l1_weights` defines."""
        return float((self.l1_weights * self.magnitudes(u)).sum()) / (1 + self.is_complex)

    def residual(self, u: Array) -> Array:
        return np.asarray(self.operator.forward(u) - self.target)

    def misfit(self, residual: Array) -> float:
        """Return the misfit as users see it. It is infinite if a Poisson mean is negative."""
        return self.fidelity.misfit(residual) if self.fidelity.in_domain(residual) else math.inf

    def psi_adjoint(self, z: Sequence[Array]) -> Array:
        """Return Psi^T z, summed over the terms."""
        parts = (term.psi.adjoint(y) for term, y in zip(self.terms, z, strict=True))
        return total(parts, np.float64) if self.terms else np.zeros(self.shape[1])

    def zero_z(self) -> list[Array]:
        """Return a dual variable of zeros for each term."""
        return [np.zeros(size) for size in self.heights]

    @cached_property
    def heights(self) -> list[int]:
        """The length of each term's Psi u."""
        return [y.size for y in self.images(np.zeros(self.shape[1], np.float32))]

    def folded(self) -> "StandardForm":
        """Return the same problem, with any l1 norm of u itself moved from `terms` to `l1_weights`.

        Such a term needs no dual variable, because the primal step can apply its prox exactly.
        Each term of the user's own is wrapped as a `UserTerm`, which belongs to this run alone.
        """
        weights = [term.l1_weights() for term in self.terms]
        kept = [
            UserTerm.of(term, self.heights[k]) if term.is_user_defined else term
            for k, term in enumerate(self.terms)
            if weights[k] is None
        ]
        added = sum(own for own in weights if own is not None)
        return replace(self, terms=kept, l1_weights=self.l1_weights + added)

    def fold_z(self, z: Sequence[Array]) -> list[Array]:
        """Return the dual variables of the terms that `folded` keeps."""
        return [y for y, term in zip(z, self.terms, strict=True) if term.l1_weights() is None]
