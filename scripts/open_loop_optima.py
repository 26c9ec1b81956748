"""Holds the feedback for unstable_burgers to the open-loop optimum from each of many fresh starts.

Without noise, no feedback can beat the best command sequence for a known start. L-BFGS searches for it, as a correction
to a feedback's own commands, which keeps the unstable flow in hand. It sets out from the learned feedback, from the
LQR, and from the LQR with a strong first push of either sign on each actuator. Each start's lowest result counts.
"""

import argparse
import itertools
from dataclasses import replace
from pathlib import Path

import torch
from benchmarks.fits import Workload, fitted
from results.page import Row, markdown, percent
from torch import Tensor

from codesign.backends.native.allocator import retain_freed_memory
from codesign.rollouts.loop import ClosedLoop
from codesign.rollouts.paths import run_agent
from codesign.runs.checkpoint import read_run
from codesign.spde.noise import NoiseSample

PUSHED_STEPS, STARTS, ITERATIONS = 10, 100, 40
MOVED: dict[str, object] = {"model.actuators": {"positions": None, "learn_positions": True}}


def add_next(commands: Tensor, corrections: Tensor, dt: float) -> tuple[Tensor, Tensor]:
    """An actuator's dynamics, whose state is the queue of corrections that are still to come."""
    count = commands.shape[1]
    return commands + corrections[:, :count], corrections.roll(-count, 1)


@torch.no_grad()
def objectives(loop: ClosedLoop, noise: NoiseSample) -> Tensor:
    return loop.run(noise).terms().objective.sum(0).double()


def optima(loop: ClosedLoop, noise: NoiseSample, iterations: int, push: tuple[int, ...] = (0, 0)) -> Tensor:
    """Return the least objective found for each start, setting out with that push for the first PUSHED_STEPS."""
    loop.design.requires_grad_(False)
    agent, starts = loop.agent(), len(noise.draws)
    planned = torch.zeros(starts, loop.task.steps, len(push))
    planned[:, :PUSHED_STEPS] = torch.tensor(push)
    corrections, least = planned.flatten(1).requires_grad_(), torch.full([starts], torch.inf, dtype=torch.float64)
    optimizer = torch.optim.LBFGS([corrections], max_iter=iterations, line_search_fn="strong_wolfe")

    def total() -> Tensor:
        actuation = replace(agent.actuation, first_states=[corrections], stages=[add_next])
        paths = run_agent(loop.task, noise, agent._replace(actuation=actuation))
        terms, applied = paths.terms(), paths.drives @ paths.basis.to_commands
        price = actuation.command_price * loop.task.dt / 2 * applied.square().sum(-1)
        found = (terms.state_cost + terms.control_effort / 2 + price).double().sum(0)
        torch.fmin(least, found.detach(), out=least)
        optimizer.zero_grad()
        found.sum().backward()
        return found.sum()

    optimizer.step(total)
    return least


def rows(work: Workload, starts: int = STARTS, iterations: int = ITERATIONS) -> list[Row]:
    fixed = read_run(fitted(work.out / "unstable_burgers", "unstable_burgers", work.changes))
    moved = read_run(fitted(work.out / "unstable_burgers_moved", "unstable_burgers", MOVED, work.changes)).closed_loop()
    learned, iterations = fixed.closed_loop(), work.size(iterations)
    assert fixed.classical is not None
    classical = ClosedLoop(learned.task, learned.design.with_state(fixed.classical))
    noise = learned.sample((2021,), range(work.size(starts, 4)))
    pushed = [optima(classical, noise, iterations, push) for push in [(0, 0), *itertools.product((-1, 1), repeat=2)]]
    bar = torch.stack([optima(learned, noise, iterations), *pushed]).amin(0).mean().item()

    places = " and ".join(f"{place:.2f}" for place in moved.design.actuator_layout.ravel())
    loops = {"learned feedback": learned, "LQR": classical, f"learned, with the actuators moved to {places}": moved}
    means = {name: objectives(loop, noise).mean().item() for name, loop in loops.items()}
    return [{"controller": "open-loop optima", "mean objective": f"{bar:.4f}"}] + [
        {"controller": name, "mean objective": f"{mean:.4f}", "over the open-loop optima": percent(mean / bar - 1)}
        for name, mean in means.items()
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--starts", type=int, default=STARTS)
    parser.add_argument("--iterations", type=int, default=ITERATIONS)
    parser.add_argument("--out", type=Path, default=Path("runs/open_loop_optima"))
    options = parser.parse_args()
    retain_freed_memory()
    print(markdown(rows(Workload(options.out.absolute()), options.starts, options.iterations)))


if __name__ == "__main__":
    main()
