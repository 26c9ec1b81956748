"""Refuse specs that rollouts cannot be held to, and measure the tolerances that they do not state."""

import math

import torch

from codesign.control.specs.forms import stated_tolerance
from codesign.control.specs.outcomes import Motion, SpecOnNodes
from codesign.errors import require, under
from codesign.rollouts.growth import growth_of
from codesign.rollouts.paths import Paths

MOSTLY = 0.95
"""The share of the rollouts in which a spec whose time is drawn must apply at all."""
FEWEST_CYCLES = 2
OF_THE_DISTANCE = 0.25
"""A one-sided bound's tolerance, as a share of how far from it the value lies without control."""


@torch.no_grad()
def check_specs(paths: Paths) -> None:
    """Try every spec on some rollouts, so that none can count as met because it never applies."""
    for name, own in paths.task.specs.items():
        with under(f"model.specs.{name}"):
            _check_time(own, paths.motion)
            message = "is not a number at states that rollouts reach. Guard each sqrt, log and power."
            is_defined = not (own.spec.value and own.values(paths.motion).isnan().any())
            require(is_defined or not paths.states.isfinite().all(), "value", message)


def _check_time(own: SpecOnNodes, motion: Motion) -> None:
    spec, dt, horizon = own.spec, own.stepping.dt, own.stepping.steps * own.stepping.dt
    first, last = own.span(motion)
    message = f"ends at {last.max().item():g}, past the horizon of {horizon:g}. End it sooner, or raise the horizon."
    require(last.max() <= horizon + 1e-6 * dt, "during", message)
    key = "settling_time" if spec.settling_time else "during"
    message = f"leaves no step to check, of those from {dt:g} to {horizon:g}. Change it, or raise the horizon."
    require(own.applies(motion).any(0).double().mean() >= MOSTLY, key, message)
    if spec.band:
        message = f"reaches {spec.band[1]:g}, but steps of {dt:g} resolve only {0.5 / dt:g}. Lower dt."
        require(spec.band[1] * dt <= 0.5 + 1e-9, "band", message)
        needed = FEWEST_CYCLES / (spec.band[1] - spec.band[0])
        message = f"takes a time of {needed:.3g} to tell from its neighbours. Widen it, or raise the horizon."
        require((last - first).min() >= needed, "band", message)


@torch.no_grad()
def measured_tolerances(free: Paths) -> dict[str, float]:
    """Return the tolerances that the specs leave open, from rollouts without control."""
    found, calm = {}, growth_of(free)
    for name, own in free.task.specs.items():
        spec = own.spec
        if spec.kind == "attenuation":
            size = own(free.motion).figures.double().square().mean().sqrt().item()
            message = "compares with no control, but then the system runs away. Limit the rms instead."
            require(not calm.runs_away, f"model.specs.{name}.attenuation", message)
            require(size > 1e-15, f"model.specs.{name}.band", "holds no motion without control. Add a signal in it.")
            found[name] = size * 10 ** (-spec.limit / 20)
        elif stated_tolerance(spec) is None:
            bound = min(spec.bounds, key=abs)
            distance = (calm.of(own(free.motion).course).double() - bound).square().mean().sqrt().item()
            found[name] = min(abs(bound) or math.inf, OF_THE_DISTANCE * distance) or abs(bound) or 1.0
    return found
