"""Diffusion and reaction: the heat and Nagumo equations, and two general ones that a config can state in full."""

import keyword
from typing import Any

import torch
from torch import Tensor

from codesign.errors import require, require_positive, suggest, under
from codesign.spde.equation import Blocks, Equation
from codesign.spde.equations import terms
from codesign.spde.profiles.expressions import has_imaginary, names_in
from codesign.spde.profiles.profile import Profile
from codesign.spde.space.boundary import SIDES, BoundarySpec
from codesign.spde.space.domain import Domain
from codesign.spde.space.operators import Operator

RESERVED = ("x", "y", "z", "t", "draws", "all", "values", *SIDES)
"""The names that a field cannot have, since expressions, tables or boundaries use them."""


class Heat(Equation):
    """The heat equation, in any dimension.

        ∂u/∂t = ε Δu + forcing

    States are (batch, 1, *grid). The step is stable at every dt. On a length of 1, 64 points and dt = 0.01 work.

    Args:
        diffusivity: The diffusivity ε.
        boundary: The boundary conditions.
        initial: u at t = 0, as a profile.

    Example:
        The slowest mode decays at the rate ε π².

        >>> import numpy as np
        >>> from codesign import Grid
        >>> from codesign.spde import Domain, Heat
        >>> heat = Heat(diffusivity=1.0)
        >>> matrix = heat.linear(Domain(Grid(1.0, 64), heat.boundary)).matrix.toarray()[1:-1, 1:-1]
        >>> print(f"{np.linalg.eigvalsh(matrix).max():.2f}")
        -9.87
    """

    def __init__(self, diffusivity: float = 1.0, boundary: BoundarySpec = "dirichlet", initial: Profile = 0.0) -> None:
        require_positive(diffusivity=diffusivity)
        self.diffusivity, self.boundary, self.initial = diffusivity, boundary, initial

    def linear(self, domain: Domain) -> Operator:
        return self.diffusivity * domain.laplacian


class Nagumo(Equation):
    """The Nagumo equation, in which by default a front carries the excited state u = 1 to the right.

        ∂u/∂t = ε Δu + u (1 - u) (u - α) + forcing

    States are (batch, 1, *grid). On a length of 5, 64 points and dt = 0.01 work. The reaction is explicit, and is
    cut into substeps once 3u² dt exceeds about 1.

    Args:
        diffusivity: The diffusivity ε.
        alpha: The threshold α. The lower it is, the faster the front moves.
        boundary: The boundary conditions.
        initial: u at t = 0, as a profile.

    Example:
        >>> import torch
        >>> from codesign import Grid
        >>> from codesign.spde import Domain, Nagumo
        >>> state = torch.tensor([[[0.0, 0.5, 1.0, 2.0]]])
        >>> Nagumo(alpha=-0.5).nonlinear(state, 0.0, Domain(Grid(5.0, 4), "neumann")).tolist()
        [[[0.0, 0.25, 0.0, -5.0]]]
    """

    def __init__(
        self,
        diffusivity: float = 1.0,
        alpha: float = -0.5,
        boundary: BoundarySpec = "neumann",
        initial: Profile = "1 / (1 + exp((x - 2) / sqrt(2)))",
    ) -> None:
        require_positive(diffusivity=diffusivity)
        self.diffusivity, self.alpha, self.boundary, self.initial = diffusivity, alpha, boundary, initial

    def linear(self, domain: Domain) -> Operator:
        return self.diffusivity * domain.laplacian

    def nonlinear(self, state: Tensor, t: float, domain: Domain) -> Tensor:
        return state.addcmul(state, state, value=-1) * (state - self.alpha)


class ReactionAdvectionDiffusion(Equation):
    """A scalar reaction-advection-diffusion equation in any dimension, whose terms are expressions.

        ∂u/∂t = ∇·(D ∇u) - v·∇u + R(u, x, t) + G(u, x, t) forcing

    States are (batch, 1, *grid). Advection is central, and upwind where |v| dx > 2D, which smears a front by a few
    cells. R is explicit, and is cut into substeps if it is stiff. An imaginary number such as 2j in any argument
    makes u complex. For the example below on the unit square, 32 by 32 points and dt = 0.02 work.

    Args:
        diffusivity: D, as a profile that may use u and t; or one profile per axis, or a matrix of profiles.
        velocity: The velocity v, as one profile per axis.
        reaction: The reaction R, as an expression in u, x, y, z and t.
        gain: The factor G on the forcing, as an expression in the same names.
        boundary: The boundary conditions.
        initial: u at t = 0, as a profile.

    Example:
        This is an Allen-Cahn equation, and its reaction at u = 2.

        >>> import torch
        >>> from codesign import Grid
        >>> from codesign.spde import Domain, ReactionAdvectionDiffusion
        >>> equation = ReactionAdvectionDiffusion(diffusivity=0.01, reaction="u - u^3", boundary="neumann")
        >>> domain = Domain(Grid([1.0, 1.0], 32), equation.boundary)
        >>> equation.nonlinear(torch.full((1, 1, 32, 32), 2.0), 0.0, domain).unique().tolist()
        [-6.0]
    """

    def __init__(
        self,
        diffusivity: Profile | list[Profile] | list[list[Profile]] = 1.0,
        velocity: Profile | list[Profile] = 0.0,
        reaction: float | str = 0.0,
        gain: float | str = 1.0,
        boundary: BoundarySpec = "dirichlet",
        initial: Profile = 0.0,
    ) -> None:
        self.diffusivity, self.velocity, self.boundary, self.initial = diffusivity, velocity, boundary, initial
        self.reaction, self.forcing_gain = reaction, gain
        if has_imaginary([diffusivity, velocity, reaction, gain, boundary, initial]):
            self.is_complex = True

    def linear(self, domain: Domain) -> Operator:
        return terms.transport(domain, self.diffusivity, self.velocity, ("u",))

    def nonlinear(self, state: Tensor, t: float, domain: Domain) -> Tensor | None:
        if self.reaction == 0:
            return None
        return terms.pointwise("reaction", self.reaction, state, ("u",), t, domain.variables)

    def gain(self, state: Tensor, t: float, domain: Domain) -> Tensor | None:
        if self.forcing_gain == 1:
            return None
        return terms.pointwise("gain", self.forcing_gain, state, ("u",), t, domain.variables)

    def varying_diffusivity(self, state: Tensor, t: float, coordinates: dict[str, Tensor]) -> Tensor | None:
        if not terms.varies(self.diffusivity, ("u",)):
            return None
        return terms.pointwise("diffusivity", self.diffusivity, state, ("u",), t, coordinates)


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
