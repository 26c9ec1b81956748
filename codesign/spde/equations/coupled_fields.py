"""A system of reaction-advection-diffusion equations that can be written entirely in a config."""

import keyword
from typing import Any

import torch
from torch import Tensor

from codesign.errors import require, suggest, under
from codesign.spde.equation import Blocks, Equation
from codesign.spde.equations import terms
from codesign.spde.profiles.expressions import has_imaginary, names_in
from codesign.spde.space.boundary import SIDES, BoundarySpec
from codesign.spde.space.domain import Domain

RESERVED = ("x", "y", "z", "t", "draws", "all", "values", *SIDES)
"""The names that a field cannot have, since expressions, tables or boundaries use them."""


class CoupledFields(Equation):
    """A system of reaction-advection-diffusion equations, with one equation for each named field u.

        ∂u/∂t = ∇·(D ∇u) - v·∇u + R + G forcing

    R, G and D are expressions that may use every field's name. States are (batch, fields, *grid), in the order of
    `fields`. No field is forced by default, so name the forced ones in `actuators.field` or `problem.noise`.

    Args:
        fields: For each field's name, a mapping with any of diffusivity (0), velocity (0), reaction (0), gain (1),
            boundary and initial (0). They mean what they do in ReactionAdvectionDiffusion.
        boundary: The boundary conditions of the fields that give none of their own.

    Example:
        This is a FitzHugh-Nagumo system, and its reaction at u = v = 1.

        >>> import torch
        >>> from codesign import Grid
        >>> from codesign.spde import CoupledFields, Domain
        >>> nerve = CoupledFields({"u": {"diffusivity": 1, "reaction": "u - u^3 - v"}, "v": {"reaction": "u / 4"}})
        >>> nerve.nonlinear(torch.ones(1, 2, 8), 0.0, Domain(Grid(1.0, 8), "neumann"))[0, :, 0].tolist()
        [-1.0, 0.25]
    """

    has_default_forcing = False

    def __init__(self, fields: dict[str, dict[str, Any]], boundary: BoundarySpec = "neumann") -> None:
        require(fields, "fields", "is empty. Write it like {u: {diffusivity: 1, reaction: -u * v}, v: {...}}.")
        defaults = {"diffusivity": 0, "velocity": 0, "reaction": 0, "gain": 1, "boundary": boundary, "initial": 0}
        for name, given in fields.items():
            with under(f"fields.{name}"):
                is_free = names_in(name) == {name} and name not in RESERVED and not keyword.iskeyword(name)
                require(is_free, "", "cannot name a field: expressions use it, or cannot. Choose a word such as u.")
                require(isinstance(given, dict), "", "must be a mapping, such as {diffusivity: 1}.")
                for key in given:
                    require(key in defaults, str(key), f"is not a known key. {suggest(key, defaults)}")
        self.terms = {name: defaults | given for name, given in fields.items()}
        self.fields = tuple(fields)
        self.boundary = {name: given["boundary"] for name, given in self.terms.items()}
        self.initial = [given["initial"] for given in self.terms.values()]
        self.is_complex = has_imaginary(self.terms)

    def linear(self, domain: Domain) -> Blocks:
        rows = []
        for name, given in self.terms.items():
            with under(f"fields.{name}"):
                own = terms.transport(domain, given["diffusivity"], given["velocity"], self.fields)
            rows.append([own if other == name else 0.0 for other in self.fields])
        return rows

    def nonlinear(self, state: Tensor, t: float, domain: Domain) -> Tensor | None:
        reactions = [given["reaction"] for given in self.terms.values()]
        return self._stacked("reaction", reactions, 0, state, t, domain.variables)

    def gain(self, state: Tensor, t: float, domain: Domain) -> Tensor | None:
        return self._stacked("gain", [given["gain"] for given in self.terms.values()], 1, state, t, domain.variables)

    def varying_diffusivity(self, state: Tensor, t: float, coordinates: dict[str, Tensor]) -> Tensor | None:
        listed = [given["diffusivity"] for given in self.terms.values()]
        varying = [diffusivity if terms.varies(diffusivity, self.fields) else 0 for diffusivity in listed]
        return self._stacked("diffusivity", varying, 0, state, t, coordinates)

    def _stacked(
        self, key: str, expressions: list[Any], usual: float, state: Tensor, t: float, coordinates: dict[str, Tensor]
    ) -> Tensor | None:
        """Evaluate one expression per field into a state's shape, or return None if they all equal `usual`."""
        if all(expression == usual for expression in expressions):
            return None
        values = [
            terms.pointwise(f"fields.{name}.{key}", expression, state, self.fields, t, coordinates)
            for name, expression in zip(self.fields, expressions, strict=True)
        ]
        return torch.cat(values, dim=1)
