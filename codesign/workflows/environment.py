"""Make a Gymnasium environment from a trained run or from a config."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from codesign.config.files import Config, shipped_names
from codesign.config.objects import Source, read_sources
from codesign.config.schema import build
from codesign.control.settings import ModelSettings
from codesign.errors import require, under
from codesign.evaluation.changes import with_learned_values
from codesign.exports.environment import FieldEnv
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.measure import measure
from codesign.rollouts.pilot import run_pilot
from codesign.rollouts.streams import Stream
from codesign.runs.checkpoint import SavedRun, read_run

TYPICAL_COMMANDS = 2.0
"""Without command limits, the actions span this many times the typical command of the pilot run."""
HEADROOM, HEADROOM_ROLLOUTS = 2.0, 500
"""For a trained run, the actions span HEADROOM times its controller's largest command in so many rollouts."""


def environment_of(source: Source, positions: Sequence[Any] | None, trust: bool) -> FieldEnv:
    """Build the environment of a run or a config, with the actuators at `positions` if those are given."""
    if not isinstance(source, Mapping) and _is_run(Path(source).expanduser()):
        return _of_run(read_run(source), positions, trust)
    model = read_sources([source]).get("model", {})
    require(model, "model", "is missing. Give a config that describes a problem.")
    loop = _untrained(model, positions)
    run_pilot(loop, seed=0)
    typical = loop.design.network.output_scale / loop.basis().from_commands[0, 0]
    return _environment(loop, TYPICAL_COMMANDS * typical.item())


def _is_run(path: Path) -> bool:
    """Tell a run from a config. A folder that is named like a shipped config is a run only if it has checkpoints."""
    if str(path) in shipped_names():
        return (path / "checkpoints").is_dir()
    return path.suffix == ".ckpt" or path.is_dir()


def _of_run(saved: SavedRun, positions: Sequence[Any] | None, trust: bool) -> FieldEnv:
    """Build the environment of a trained run. If its actuators are moved, their widths and the sensors are kept."""
    loop = saved.closed_loop(trust)
    peak = max(measure(loop, loop.run, (saved.seed, Stream.PILOT, 1), HEADROOM_ROLLOUTS).peak_command)
    if positions is not None:
        model = with_learned_values(saved.config["model"], loop.design)
        model = model | {"actuators": model["actuators"] | {"width": loop.design.widths.tolist()}}
        if loop.design.sensors.placed:
            kept = {"positions": loop.design.sensor_layout.tolist(), "learn_positions": False, "min_spacing": 0.0}
            model["sensors"] = model["sensors"] | kept
        loop = _untrained(model, positions)
    return _environment(loop, HEADROOM * peak or 1.0)


def _untrained(model: Config, positions: Sequence[Any] | None) -> ClosedLoop:
    changes: Config = {"policy": {"pilot_scaling": True}}
    if positions is not None:
        changes["actuators"] = {"positions": positions, "learn_positions": False}
    with under("model"):
        settings = build(ModelSettings, read_sources([{"model": model}, {"model": changes}])["model"])
        return ClosedLoop(settings.task(), settings.design(seed=0))


def _environment(loop: ClosedLoop, reach: float) -> FieldEnv:
    """Wrap a closed loop, with actions that span its command limits. Where one is missing, `reach` stands in."""
    ranges = []
    for low, high in loop.design.actuators.limits:
        lowest = low if math.isfinite(low) else min(high, 0) - reach
        ranges.append((lowest, high if math.isfinite(high) else max(low, 0) + reach))
    if len(set(ranges)) == 1:
        return FieldEnv(loop, ranges[0])
    lows, highs = np.repeat(ranges, loop.ratings.repeats, axis=0).T
    return FieldEnv(loop, (lows, highs))
