"""Joint design of actuator and sensor positions, and of neural feedback for stochastic PDEs."""

import importlib
import os
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from codesign.control.actuators import ActuatorDynamics as ActuatorDynamics
    from codesign.control.actuators import Actuators as Actuators
    from codesign.control.cost import Cost as Cost
    from codesign.control.cost import CostTerm as CostTerm
    from codesign.control.cost import Target as Target
    from codesign.control.losses import Loss as Loss
    from codesign.control.optimization import Optimization as Optimization
    from codesign.control.policy import Policy as Policy
    from codesign.control.problem import Problem as Problem
    from codesign.control.sensors import Sensors as Sensors
    from codesign.errors import CodesignWarning as CodesignWarning
    from codesign.errors import InputError as InputError
    from codesign.errors import RunError as RunError
    from codesign.spde.equation import Equation as Equation
    from codesign.spde.plant import Plant as Plant
    from codesign.spde.space.grid import Grid as Grid
    from codesign.spde.space.mesh.mesh import Mesh as Mesh
    from codesign.training import CoDesign as CoDesign
    from codesign.training import RolloutData as RolloutData
    from codesign.workflows.verbs import evaluate as evaluate
    from codesign.workflows.verbs import export as export
    from codesign.workflows.verbs import fit as fit
    from codesign.workflows.verbs import load as load
    from codesign.workflows.verbs import make_env as make_env
    from codesign.workflows.verbs import report as report
    from codesign.workflows.verbs import sweep as sweep

__version__ = "0.3.0"

# OpenMP's idle threads spin for milliseconds, which starves any other busy process. It reads this as torch loads.
if "OMP_WAIT_POLICY" not in os.environ:
    os.environ.setdefault("GOMP_SPINCOUNT", "20000")

_NAMES = {
    "workflows.verbs": ["fit", "evaluate", "report", "export", "sweep", "load", "make_env"],
    "training": ["CoDesign", "RolloutData"],
    "control.problem": ["Problem"],
    "control.cost": ["Cost", "CostTerm", "Target"],
    "control.actuators": ["ActuatorDynamics", "Actuators"],
    "control.sensors": ["Sensors"],
    "control.policy": ["Policy"],
    "control.losses": ["Loss"],
    "control.optimization": ["Optimization"],
    "spde.space.grid": ["Grid"],
    "spde.space.mesh.mesh": ["Mesh"],
    "spde.equation": ["Equation"],
    "spde.plant": ["Plant"],
    "errors": ["InputError", "RunError", "CodesignWarning"],
}
_HOMES = {name: home for home, names in _NAMES.items() for name in names}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    """Import on first use, so that `--help` does not wait for torch."""
    if name not in _HOMES:
        raise AttributeError(f"module 'codesign' has no attribute '{name}'")
    return getattr(importlib.import_module(f"codesign.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
