"""Short training runs, by which the candidates for the start are improved before they are compared."""

from contextlib import suppress
from dataclasses import replace

import torch
from torch.nn.utils import parameters_to_vector

from codesign.control.losses import Gradient
from codesign.control.settings import DataSettings, ModelSettings
from codesign.devices import upload
from codesign.errors import InputError
from codesign.initialization.start import POSITION_RATE_SHARE
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.streams import Stream
from codesign.rollouts.weighting import weigh_update
from codesign.training.optimizer import build_optimizer


@torch.enable_grad()
def train_briefly(
    model: ModelSettings, data: DataSettings, seed: int, loop: ClosedLoop, gradient: Gradient, updates: range
) -> None:
    """Train the loop's design in place, on half the usual rollouts and with a schedule as short as `updates`.

    The loss, the optimizer and the rounding are those of the run itself. It ends early if a gradient is not finite.
    """
    loop = loop.exploring(gradient)
    design, placement, ramp = loop.design, loop.design.placement, len(updates) // 10
    position_lr = model.optimizer.position_lr * (POSITION_RATE_SHARE if updates.start else 1)
    schedule = replace(model.optimizer, warmup=ramp, hold_positions=ramp, position_lr=position_lr, alternate=0)
    optimizer, wished = build_optimizer(schedule, design), design.held_points
    rollouts = range(max(2, min(data.rollouts // 2, data.chunk_size or data.rollouts)))
    with loop.suitable_threads(len(rollouts)), suppress(InputError):  # a plant may refuse a bad design's states
        for count, update in enumerate(updates):
            terms = loop.run(loop.sample((seed, Stream.RACE, 1 + update), rollouts, data.antithetic), gradient).terms()
            optimizer.zero_grad()
            weigh_update(terms, model, gradient, cooled=count / max(2 * ramp, 1)).loss(terms).backward()
            gradients = [each.grad for each in design.parameters() if each.grad is not None]
            if not parameters_to_vector(gradients).isfinite().all():
                break
            for group, rate in zip(optimizer.param_groups, schedule.rates(count, len(updates)), strict=True):
                group["lr"] = rate
            layout = design.layout
            design.approach(wished, upload(placement.longest_hop(layout), wished.device))
            optimizer.step()
            wished = design.held_points
            design.note_step()
            design.place(placement.move(layout, design.layout))
    optimizer.zero_grad()
