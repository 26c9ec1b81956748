"""Stochastic PDEs on a grid or a mesh: domains, operators, noise, time stepping and the shipped equations."""

from codesign.spde.equations.beam import Beam
from codesign.spde.equations.burgers import Burgers
from codesign.spde.equations.coupled_fields import CoupledFields
from codesign.spde.equations.ginzburg_landau import GinzburgLandau
from codesign.spde.equations.heat import Heat
from codesign.spde.equations.kuramoto_sivashinsky import KuramotoSivashinsky
from codesign.spde.equations.nagumo import Nagumo
from codesign.spde.equations.reaction_advection_diffusion import ReactionAdvectionDiffusion
from codesign.spde.equations.wave import Wave
from codesign.spde.space.domain import Domain
from codesign.spde.space.grid_domain import GridDomain  # noqa: F401 - Domain(...) chooses among its loaded subclasses
from codesign.spde.space.mesh.domain import MeshDomain  # noqa: F401
from codesign.spde.space.operators import Operator

__all__ = [
    "Beam",
    "Burgers",
    "CoupledFields",
    "Domain",
    "GinzburgLandau",
    "Heat",
    "KuramotoSivashinsky",
    "Nagumo",
    "Operator",
    "ReactionAdvectionDiffusion",
    "Wave",
]
