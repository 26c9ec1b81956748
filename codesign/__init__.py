"""Joint design of actuator positions and neural feedback for stochastic PDEs."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from codesign.runs.checkpoint import load
    from codesign.spde.equation import Equation
    from codesign.spde.system import Plant
    from codesign.workflows.environment import make_env

__version__ = "0.1.0"
__all__ = ["Equation", "Plant", "load", "make_env"]

_HOMES = {
    "Equation": "codesign.spde.equation",
    "Plant": "codesign.spde.system",
    "load": "codesign.runs.checkpoint",
    "make_env": "codesign.workflows.environment",
}


def __getattr__(name: str) -> Any:
    """Import on first use, so that `--help` does not wait for torch."""
    if name not in _HOMES:
        raise AttributeError(f"module 'codesign' has no attribute '{name}'")
    return getattr(importlib.import_module(_HOMES[name]), name)
