"""Design actuator and sensor positions together with a neural feedback, for stochastic PDEs.

The method is that of Evans, Kendall, Boutselis and Theodorou, "Spatio-Temporal Stochastic Optimization: Theory and
Applications to Optimal Control and Co-Design", Robotics: Science and Systems 2020, arXiv 2002.01397. Start with `fit`.
"""

import ast
import importlib
import inspect
import os
from typing import TYPE_CHECKING, Any

# This is the one list of public names, in the order of the API reference. `__getattr__` runs each import on demand.
if TYPE_CHECKING:
    from codesign.workflows.verbs import fit, evaluate, report, export, sweep, load, make_env
    from codesign.training import CoDesign, RolloutData
    from codesign.control.problem import Problem
    from codesign.control.cost import Cost, CostTerm, Target
    from codesign.control.actuators import ActuatorDynamics, Actuators
    from codesign.control.sensors import Sensors
    from codesign.control.policy import Policy
    from codesign.control.losses import Loss
    from codesign.control.optimization import Optimization
    from codesign.spde.space.grid import Grid
    from codesign.spde.space.mesh.mesh import Mesh
    from codesign.spde.equation import Equation
    from codesign.spde.plant import Plant
    from codesign.errors import InputError, RunError, CodesignWarning

__version__ = "0.3.0"

# OpenMP's idle threads spin for milliseconds, which starves any other busy process. It reads this as torch loads.
if "OMP_WAIT_POLICY" not in os.environ:
    os.environ.setdefault("GOMP_SPINCOUNT", "20000")

_SOURCE = ast.parse(inspect.getsource(importlib.import_module(__name__)))
_IMPORTS = [node for node in ast.walk(_SOURCE) if isinstance(node, ast.ImportFrom) and node.module != "typing"]
_HOMES = {alias.name: str(node.module) for node in _IMPORTS for alias in node.names}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    """Import a public name on its first use, so that `--help` does not wait for torch."""
    if name not in _HOMES:
        raise AttributeError(f"module 'codesign' has no attribute '{name}'")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
