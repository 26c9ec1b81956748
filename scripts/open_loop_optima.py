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
from torch import Tensor

import codesign
from codesign.backends.native.allocator import retain_freed_memory
from codesign.rollouts.backpropagation import differentiable_paths
from codesign.rollouts.loop import ClosedLoop
from codesign.runs.checkpoint import LAST, read_run
from codesign.spde.noise import NoiseSample

PUSHED_STEPS = 10
MOVED: dict[str, object] = {"model.actuators": {"positions": None, "learn_positions": True}}


def trained(folder: Path, changes: dict[str, object]) -> Path:
    """Return the run in that folder, after training it if there is none."""
    if done := sorted(folder.glob("*/*/design.json")):
        return done[-1].parent / LAST
    return codesign.fit("unstable_burgers", changes, {"trainer.default_root_dir": folder})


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
        paths = differentiable_paths(loop.task, noise, agent._replace(actuation=actuation), through_solver=True)
        terms, applied = paths.terms(), paths.drives @ paths.basis.to_commands
        price = actuation.command_price * loop.task.dt / 2 * applied.square().sum(-1)
        found = (terms.state_cost + terms.control_effort / 2 + price).double().sum(0)
        torch.fmin(least, found.detach(), out=least)
        optimizer.zero_grad()
        found.sum().backward()
        return found.sum()

    optimizer.step(total)
    return least


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--starts", type=int, default=100)
    parser.add_argument("--iterations", type=int, default=40)
    parser.add_argument("--out", type=Path, default=Path("runs/open_loop_optima"))
    options = parser.parse_args()
    retain_freed_memory()
    fixed = read_run(trained(options.out / "fixed", {}))
    learned = fixed.closed_loop()
    assert fixed.classical is not None
    classical = ClosedLoop(learned.task, learned.design.with_state(fixed.classical))
    noise = learned.sample((2021,), range(options.starts))
    from_lqr = optima(classical, noise, options.iterations)
    pushed = [optima(classical, noise, options.iterations, push) for push in itertools.product((-1, 1), repeat=2)]
    bar = torch.stack([optima(learned, noise, options.iterations), from_lqr, *pushed]).amin(0).mean()

    def show(name: str, loop: ClosedLoop) -> None:
        mean = objectives(loop, noise).mean()
        print(f"| {name} | {mean:.4f} | {mean / bar - 1:+.2%} |", flush=True)

    print("| controller | mean objective | over the open-loop optima |", "|---|---|---|", sep="\n")
    print(f"| open-loop optima | {bar:.4f} | |")
    print(f"| those found from the LQR alone | {from_lqr.mean():.4f} | {from_lqr.mean() / bar - 1:+.2%} |")
    show("learned feedback", learned)
    show("LQR", classical)
    moved = read_run(trained(options.out / "moved", MOVED)).closed_loop()
    show(f"learned, with the actuators moved to {moved.design.actuator_layout.ravel().round(2).tolist()}", moved)


if __name__ == "__main__":
    main()
