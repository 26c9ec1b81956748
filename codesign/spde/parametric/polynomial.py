"""Interpolates a function of a few parameters by a polynomial with as few terms as it needs.

The nodes are products of one Leja sequence, and each adds one term of Newton's form. A term that matters brings in
those of the next degree, so a function that is affine in d parameters costs d + 1 evaluations. See Chkifa, Cohen
and Schwab (2014), "High-dimensional adaptive sparse polynomial interpolation and applications to parametric PDEs".
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

MOST_DEGREE = 48
NEGLIGIBLE = 0.1
"""The share of the tolerance below which a term is left out."""

Degrees = tuple[int, ...]


class Polynomial:
    """A vector-valued polynomial on [-1, 1]^d, whose first node is `origin`."""

    def __init__(self, origin: np.ndarray, value: np.ndarray) -> None:
        self.nodes = [_leja(float(first)) for first in origin]
        self.terms: dict[Degrees, np.ndarray] = {(0,) * len(origin): value}
        self._on_devices: dict[torch.device, Tensor] = {}

    def __call__(self, points: Tensor) -> Tensor:
        """Return the (batch, size) values at (batch, d) float64 points."""
        if points.device not in self._on_devices:
            with torch.inference_mode(False):
                self._on_devices[points.device] = torch.tensor(np.stack([*self.terms.values()]), device=points.device)
        basis = self._basis(points.unbind(1), list(self.terms), torch.ones_like(points[:, 0]))
        return torch.stack(basis, dim=1) @ self._on_devices[points.device]

    def at(self, point: np.ndarray) -> np.ndarray:
        weights = self._basis(point, list(self.terms), 1.0)
        first, *others = self.terms.values()
        return sum((weight * term for weight, term in zip(weights[1:], others, strict=True)), first)

    def extend(self, degrees: Degrees, function: Callable[[np.ndarray], np.ndarray], tolerance: np.ndarray) -> None:
        """Add the term with which the polynomial meets the function at one more node, if that term matters."""
        node = np.array([nodes[degree] for nodes, degree in zip(self.nodes, degrees, strict=True)])
        surplus = function(node) - self.at(node)
        if (abs(surplus) > NEGLIGIBLE * tolerance).any():
            self.terms[degrees] = surplus / self._basis(node, [degrees], 1.0)[0]

    def successors(self, total: int) -> Iterator[Degrees]:
        """Yield the degrees of that total all of whose predecessors are terms."""
        axes = range(len(self.nodes))
        raised = {_shifted(own, axis, 1) for own in self.terms if sum(own) == total - 1 for axis in axes}
        for degrees in sorted(raised):
            if all(_shifted(degrees, axis, -1) in self.terms for axis in axes if degrees[axis]):
                yield degrees

    def _basis(self, coordinates: Any, wanted: Sequence[Degrees], one: Any) -> list[Any]:
        """Evaluate Newton's polynomials, for numbers or tensors. Each is a lower one times one more factor."""
        known = {(0,) * len(self.nodes): one}

        def of(degrees: Degrees) -> Any:
            if degrees not in known:
                axis = int(np.flatnonzero(degrees)[0])
                factor = coordinates[axis] - self.nodes[axis][degrees[axis] - 1]
                known[degrees] = of(_shifted(degrees, axis, -1)) * factor
            return known[degrees]

        return list(map(of, wanted))


def interpolate(
    function: Callable[[np.ndarray], np.ndarray],
    checks: Sequence[tuple[np.ndarray, np.ndarray]],
    tolerance: np.ndarray,
    most_nodes: int,
) -> Polynomial | None:
    """Return a polynomial that meets the (point, value) checks, or None if that takes more than so many nodes.

    The first check is the first node. It should be no special point, at which a product of parameters would vanish.
    """
    polynomial, nodes = Polynomial(*checks[0]), 1
    for total in range(1, MOST_DEGREE + 1):
        successors = list(polynomial.successors(total))
        if not successors or (nodes := nodes + len(successors)) > most_nodes:
            break
        for degrees in successors:
            polynomial.extend(degrees, function, tolerance)
        if all((abs(polynomial.at(point) - value) <= tolerance).all() for point, value in checks):
            return polynomial
    return None


def _shifted(degrees: Degrees, axis: int, change: int) -> Degrees:
    return (*degrees[:axis], degrees[axis] + change, *degrees[axis + 1 :])


@cache
def _leja(first: float) -> list[float]:
    """Return nodes in [-1, 1] of which each is furthest from those before it, by the product of the distances."""
    candidates, nodes = np.cos(np.linspace(0, np.pi, 2001)), [first]
    while len(nodes) <= MOST_DEGREE:
        nodes.append(float(candidates[abs(candidates[:, None] - nodes).prod(1).argmax()]))
    return nodes
