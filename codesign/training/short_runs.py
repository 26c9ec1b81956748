"""Short training runs, by which the candidates for the start are improved before they are compared."""

import os
from dataclasses import replace

import torch

from codesign.control.losses import Gradient
from codesign.control.settings import DataSettings, ModelSettings
from codesign.errors import InputError
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.streams import Stream
from codesign.rollouts.weighting import weigh
from codesign.spde.devices import upload
from codesign.training.optimizer import build_optimizer

E = os.environ.get


@torch.enable_grad()
def train_briefly(
    model: ModelSettings, data: DataSettings, seed: int, loop: ClosedLoop, gradient: Gradient, updates: range
) -> None:
    """Train the loop's design in place, with a fresh optimizer and a schedule as short as `updates`."""
    design, placement = loop.design, loop.design.placement
    ramp = len(updates) // 10
    schedule = replace(
        model.optimizer,
        warmup=ramp,
        hold_positions=0 if updates.start else ramp,
        position_lr=model.optimizer.position_lr * float(E("RP", 1 if not updates.start else 0.3)),
    )
    optimizer, wished = build_optimizer(schedule, design), design.held_points
    rollouts = range(min(int(E("RR", data.rollouts//2)), data.chunk_size or data.rollouts))
    for count, update in enumerate(updates):
        layout = design.layout
        with loop.suitable_threads(len(rollouts)):
            noise = loop.sample((seed, Stream.RACE, 1 + update), rollouts, data.antithetic)
            try:
                terms = loop.run(noise, gradient).terms()
            except InputError:
                return
            progress = 1.0 if updates.start else count / len(updates)
            weighting = weigh(terms, model.loss, model.problem.rho, True, gradient, progress)
            optimizer.zero_grad()
            weighting.loss(terms).backward()
            if not torch.nn.utils.get_total_norm(
                [p.grad for p in design.parameters() if p.grad is not None]
            ).isfinite():
                return
            for group, rate in zip(optimizer.param_groups, schedule.rates(count, len(updates)), strict=True):
                group["lr"] = rate
            design.approach(wished, upload(placement.longest_hop(layout), wished.device))
            optimizer.step()
        wished = design.held_points
        design.note_step()
        design.place(placement.move(layout, design.layout))
    optimizer.zero_grad()
