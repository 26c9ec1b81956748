"""Stochastic PDEs on a grid or a mesh: domains, operators, noise, time stepping and the shipped equations."""

from codesign.space.domain import Domain
from codesign.space.grid_domain import GridDomain  # noqa: F401 - Domain(...) chooses among its loaded subclasses
from codesign.space.mesh.domain import MeshDomain  # noqa: F401
from codesign.space.operators import Operator
from codesign.spde.equations.cosserat_arm import CosseratArm
from codesign.spde.equations.diffusion import Heat, Nagumo
from codesign.spde.equations.flows import Burgers, GinzburgLandau, KuramotoSivashinsky
from codesign.spde.equations.incompressible_flow import IncompressibleFlow
from codesign.spde.equations.matrix_model import MatrixModel
from codesign.spde.equations.reaction_diffusion import CoupledFields, ReactionAdvectionDiffusion
from codesign.spde.equations.soft_arm import SoftArm
from codesign.spde.equations.vibrations import Beam, Wave

__all__ = [
    "Beam",
    "Burgers",
    "CosseratArm",
    "CoupledFields",
    "Domain",
    "GinzburgLandau",
    "Heat",
    "IncompressibleFlow",
    "KuramotoSivashinsky",
    "MatrixModel",
    "Nagumo",
    "Operator",
    "ReactionAdvectionDiffusion",
    "SoftArm",
    "Wave",
]
