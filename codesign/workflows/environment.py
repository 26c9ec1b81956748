"""Makes a Gymnasium environment from a config."""

import os
from typing import Any

from codesign.config.files import read_config
from codesign.config.schema import build
from codesign.control.problem import Task
from codesign.control.settings import ModelSettings
from codesign.errors import import_extra, require, under
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.pilot import run_pilot

TYPICAL_COMMANDS = 2.0
"""Without command limits, actions span this many times the pilot run's typical command."""


def make_env(config: str | os.PathLike[str], positions: list[Any] | None = None) -> Any:
    """A Gymnasium environment for the problem of a shipped config or a config file.

    Args:
        config: As for `fit --config`.
        positions: Where the actuators stand; by default where training would start them.
    """
    import_extra("gymnasium", "gym")
    from codesign.analysis.environment import FieldEnv

    model = read_config(os.fspath(config)).get("model", {})
    if positions is not None:
        listed = positions.tolist() if hasattr(positions, "tolist") else list(positions)
        model["actuators"] = model.get("actuators", {}) | {"positions": listed, "learn_positions": False}
    require(model, "model", "is missing. Give a config that describes a problem.")
    with under("model"):
        settings = build(ModelSettings, model | {"policy": model.get("policy", {}) | {"pilot_scaling": True}})
        loop = ClosedLoop(Task(settings.problem), settings.design(seed=0))
    if limits := settings.actuators.command_limits:
        return FieldEnv(loop, (limits[0], limits[1]))
    run_pilot(loop, seed=0)
    reach = TYPICAL_COMMANDS * (loop.design.network.output_scale / loop.basis().from_commands[0, 0]).item()
    return FieldEnv(loop, (-reach, reach))
