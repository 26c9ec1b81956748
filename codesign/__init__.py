"""Design actuator and sensor positions together with a neural feedback, for stochastic PDEs.

The method is that of Evans, Kendall, Boutselis and Theodorou, "Spatio-Temporal Stochastic Optimization: Theory and
Applications to Optimal Control and Co-Design", Robotics: Science and Systems 2020, arXiv 2002.01397. Start with `fit`.
"""

import importlib
import os
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from codesign.control.actuators import ActuatorDynamics, Actuators
    from codesign.control.cost import Cost, CostTerm, Target
    from codesign.control.losses import Loss
    from codesign.control.objectives import CVaR, Objective
    from codesign.control.optimization import Optimization
    from codesign.control.policies.interface import PolicyNetwork
    from codesign.control.policies.shipped import GRUNetwork, LocalNetwork
    from codesign.control.policy import Policy
    from codesign.control.problem import Problem
    from codesign.control.sensors import Sensors
    from codesign.control.specs.spec import Spec
    from codesign.control.symmetry import Symmetry
    from codesign.errors import CodesignWarning, InputError, RunError
    from codesign.space.grid import Grid
    from codesign.space.mesh.mesh import Mesh
    from codesign.spde.equation import Equation
    from codesign.spde.plant import Plant
    from codesign.training import CoDesign, RolloutData
    from codesign.workflows.verbs import evaluate, export, fit, load, make_env, report, sweep

__version__ = "0.3.0"

# OpenMP's idle threads spin for milliseconds, which starves any other busy process. It reads this as torch loads.
if "OMP_WAIT_POLICY" not in os.environ:
    os.environ.setdefault("GOMP_SPINCOUNT", "20000")

_NAMES = {
    "workflows.verbs": ["fit", "evaluate", "report", "export", "sweep", "load", "make_env"],
    "training": ["CoDesign", "RolloutData"],
    "control.problem": ["Problem"],
    "control.cost": ["Cost", "CostTerm", "Target"],
    "control.specs.spec": ["Spec"],
    "control.objectives": ["Objective", "CVaR"],
    "control.actuators": ["ActuatorDynamics", "Actuators"],
    "control.sensors": ["Sensors"],
    "control.symmetry": ["Symmetry"],
    "control.policy": ["Policy"],
    "control.policies.interface": ["PolicyNetwork"],
    "control.policies.shipped": ["GRUNetwork", "LocalNetwork"],
    "control.losses": ["Loss"],
    "control.optimization": ["Optimization"],
    "space.grid": ["Grid"],
    "space.mesh.mesh": ["Mesh"],
    "spde.equation": ["Equation"],
    "spde.plant": ["Plant"],
    "errors": ["InputError", "RunError", "CodesignWarning"],
}
_HOMES = {name: home for home, names in _NAMES.items() for name in names}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    """Import a public name on its first use, so that `--help` does not wait for torch."""
    if name not in _HOMES:
        raise AttributeError(f"module 'codesign' has no attribute '{name}'")
    return getattr(importlib.import_module(f"codesign.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
