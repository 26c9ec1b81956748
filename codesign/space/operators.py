"""Linear differential operators, which can be added, scaled and composed.

An operator is kept as a sum of terms, and becomes a matrix only once it is complete and its field's boundary is
known. That is because a product of two difference matrices is not the difference matrix of the product.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from codesign.errors import InputError, require
from codesign.space.stencils import Affine, Scheme, diagonal


@dataclass(frozen=True)
class Slope:
    """A factor that takes the first derivative along an axis."""

    axis: int


@dataclass(frozen=True, eq=False)
class Scale:
    """A factor that multiplies by a field."""

    values: np.ndarray
    """The field's values in the grid's shape. They are not all equal, or they would be the term's number."""


@dataclass(frozen=True)
class Stencil:
    """A factor whose derivatives are discretised together with the boundary conditions, such as ∇·(D ∇u)."""

    build: Callable[[Any], Affine]
    """A function that assembles the factor for a scheme."""
    order: int
    is_uniform: bool = False
    """Whether its coefficients are constant in space, so that it commutes with derivatives."""
    is_complex: bool = False


Factor = Slope | Scale | Stencil


@dataclass(frozen=True)
class Term:
    """A number times a product of factors."""

    number: complex
    factors: tuple[Factor, ...] = ()
    """The factors, in the order in which they act on u."""

    @property
    def order(self) -> int:
        """The total order of the term's derivatives."""
        return sum(1 if isinstance(factor, Slope) else getattr(factor, "order", 0) for factor in self.factors)

    @property
    def is_complex(self) -> bool:
        scales = [factor.values for factor in self.factors if isinstance(factor, Scale)]
        has_complex_stencil = any(isinstance(factor, Stencil) and factor.is_complex for factor in self.factors)
        return has_complex_stencil or np.iscomplexobj(self.number) or any(map(np.iscomplexobj, scales))

    def then(self, outer: Term) -> Term:
        """Return the term that applies this one and then `outer`."""
        factors = list(self.factors)
        for factor in outer.factors:
            _apply(factor, factors)
        return Term(self.number * outer.number, tuple(factors))

    def discretised(self, scheme: Scheme) -> Affine:
        """Assemble the term's matrices under a scheme's boundary conditions."""
        stencil_count = sum(isinstance(factor, Stencil) and factor.order > 0 for factor in self.factors)
        message = "a product of second derivatives knows nothing of clamped and free ends. Use domain.bending()."
        require(stencil_count < 2 or not scheme.has_supports, "", message)
        result = scheme.identity()
        for place, factor in enumerate(self.factors):
            if isinstance(factor, Scale):
                result = result.times(factor.values.ravel())
            else:
                outer = factor.build(scheme) if isinstance(factor, Stencil) else self._slope(place, scheme)
                result = outer.after(result) if place else outer
        return result.times(self.number)

    def _slope(self, place: int, scheme: Scheme) -> Affine:
        """Assemble the first derivative that is factor number `place`.

        The boundary conditions apply only if it acts on u or on an even derivative of u, and no slope follows it.
        """
        slope, later = self.factors[place], self.factors[place + 1 :]
        assert isinstance(slope, Slope)
        require(
            slope.axis in scheme.rings or not any(isinstance(factor, Stencil) and factor.order for factor in later),
            "",
            "takes a second derivative of a first one with a varying coefficient, for which the boundary says "
            "nothing. Expand it by the product rule.",
        )
        acts_on_known = place == 0 or isinstance(self.factors[place - 1], Stencil)
        is_last = not any(isinstance(factor, Slope) for factor in later)
        return scheme.slope(slope.axis, is_open=not (acts_on_known and is_last))


def _apply(factor: Factor, factors: list[Factor]) -> None:
    """Append `factor` to `factors`, merging two slopes along one axis into a compact second derivative."""
    loose = len(factors)  # the index at which the trailing slopes begin
    while loose and isinstance(factors[loose - 1], Slope):
        loose -= 1
    last = factors[-1] if factors else None
    if isinstance(factor, Scale) and isinstance(last, Scale):
        factors[-1] = Scale(last.values * factor.values)
    elif isinstance(factor, Stencil) and factor.is_uniform:
        factors.insert(loose, factor)
    elif isinstance(factor, Slope) and factor in factors[loose:]:
        del factors[factors.index(factor, loose)]
        factors.insert(loose, Stencil(partial(_second, factor.axis, 1.0), 2, is_uniform=True))
    elif isinstance(factor, Slope) and isinstance(last, Scale) and factors[-2:-1] == [factor]:
        factors[-2:] = [Stencil(partial(_second, factor.axis, last.values), 2, is_complex=np.iscomplexobj(last.values))]
    else:
        factors.append(factor)


def _second(index: int, coefficient: Any, scheme: Scheme) -> Affine:
    return scheme.second(index, np.broadcast_to(coefficient, scheme.shape))


class Operator:
    """A linear differential operator, such as the A that `Equation.linear` returns.

    Take one from a Domain. Add and subtract operators with + and -, compose them with @, and multiply them by a
    number or a field with *. A number or a field in a sum stands for multiplication by it.

    Beyond second order, the further boundary conditions are those of u, with zero values, on its even derivatives.
    So under Dirichlet conditions `laplacian @ laplacian` is the simply supported fourth derivative.

    The constructor wraps a discretisation of your own, as the map u -> matrix u + flux g on flattened fields.

    Args:
        matrix: The sparse (nodes, nodes) matrix that acts on u.
        flux: The sparse (nodes, sides * nodes) matrix that acts on g, which holds the values of the Neumann and Robin
            conditions as one full field per side.

    Example:
        >>> from codesign import Grid
        >>> from codesign.spde import Domain
        >>> domain = Domain(Grid(4.0, 4), "periodic")
        >>> operator = 2 * domain.laplacian - domain.derivative(0) + 3
        >>> operator.matrix.toarray()[1].tolist()
        [2.5, -1.0, 1.5, 0.0]
    """

    __array_ufunc__ = None  # makes `array * operator` reach __rmul__

    def __init__(self, matrix: sparse.csr_array, flux: sparse.csr_array) -> None:
        self._affine = given = Affine(matrix, flux)
        self._terms: tuple[Term, ...] = (Term(1.0, (Stencil(lambda _: given, 0, is_complex=np.iscomplexobj(matrix)),)),)
        self._scheme: Any = None

    @property
    def matrix(self) -> sparse.csr_array:
        """The sparse (nodes, nodes) matrix that acts on a flattened field."""
        return self._affine.matrix

    @property
    def flux(self) -> sparse.csr_array:
        """The sparse (nodes, sides * nodes) matrix that acts on the values of the Neumann and Robin conditions."""
        return self._affine.flux

    @cached_property
    def _affine(self) -> Affine:
        return discretise(self._terms, self._scheme)

    def __add__(self, other: Any) -> Operator:
        other = self._as_operator(other)
        if not (self._scheme or other._scheme):
            return Operator(self.matrix + other.matrix, self.flux + other.flux)
        return operator_of(self._terms + other._terms, self._scheme or other._scheme)

    def __matmul__(self, inner: Any) -> Operator:
        inner = self._as_operator(inner)
        if not (self._scheme or inner._scheme):
            return Operator(self.matrix @ inner.matrix, self.matrix @ inner.flux)
        terms = [first.then(second) for first in inner._terms for second in self._terms]
        return operator_of(terms, self._scheme or inner._scheme)

    def __mul__(self, factor: Any) -> Operator:
        """Multiply the operator's result by a number or by a field."""
        require(not isinstance(factor, Operator), "", "multiplies two operators with *. Compose them with @.")
        return self._as_operator(factor) @ self

    def __neg__(self) -> Operator:
        return self * -1.0

    def __sub__(self, other: Any) -> Operator:
        return self + -other

    def __rsub__(self, other: Any) -> Operator:
        return -self + other

    def __truediv__(self, divisor: Any) -> Operator:
        return self * (1 / divisor)

    __radd__ = __add__
    __rmul__ = __mul__

    def _as_operator(self, other: Any) -> Operator:
        if isinstance(other, Operator):
            return other
        if not self._scheme:
            values = np.broadcast_to(np.ravel(other), self.matrix.shape[0])
            return Operator(diagonal(values), 0 * self.flux)
        return operator_of(terms_of(other, self._scheme), self._scheme)


def operator_of(terms: Iterable[Term], scheme: Scheme) -> Operator:
    """Return the operator that is the sum of `terms`, whose `matrix` uses that scheme."""
    operator = Operator.__new__(Operator)
    operator._terms, operator._scheme = tuple(terms), scheme
    return operator


def terms_of(block: Any, scheme: Scheme) -> tuple[Term, ...]:
    """Return the terms of an operator, or those of multiplication by a number or a field."""
    if isinstance(block, Operator):
        return block._terms
    values = on_grid(block, scheme.shape)
    if (values == values.flat[0]).all():
        return (Term(values.flat[0].item()),) if values.flat[0] else ()
    return (Term(1.0, (Scale(values),)),)


def discretise(terms: Iterable[Term], scheme: Scheme) -> Affine:
    """Assemble the sum of `terms` under a scheme's boundary conditions."""
    return sum((term.discretised(scheme) for term in terms), scheme.zero())


def on_grid(coefficient: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Convert a number, an array or a tensor to finite float64 or complex128 values in the grid's shape."""
    values = np.asarray(coefficient.detach().cpu().resolve_conj() if hasattr(coefficient, "detach") else coefficient)
    require(values.dtype.kind in "biufc", "", f"a coefficient must be a number or a field, not {coefficient!r:.40}.")
    values = values.astype(np.result_type(values, np.float64))
    require(np.isfinite(values).all(), "", "a coefficient is not finite at every node. Look for NaN, 1/0 or log(0).")
    if values.size == 1:
        return np.broadcast_to(values.ravel()[0], shape)
    if values.size == np.prod(shape) and np.squeeze(values).shape in (shape, (values.size,)):
        return values.reshape(shape)
    # Require every axis, since a bare vector would silently broadcast along the last axis.
    fits = values.ndim == len(shape) and all(size in (1, full) for size, full in zip(values.shape, shape, strict=True))
    if not fits:
        raise InputError(
            f"a coefficient has shape {values.shape}, which does not fit the grid's {shape}. "
            "Build it from domain.coordinates or domain.field()."
        )
    return np.broadcast_to(values, shape)
