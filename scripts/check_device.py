"""Checks that a GPU gives the CPU's numbers on the shipped configs, and times an update on both."""

import argparse
import copy
import dataclasses
import sys

import torch
from benchmarks import contenders
from benchmarks.tasks import TASKS, closed_loop

from codesign.control.task import Task
from codesign.devices import usable_device
from codesign.errors import InputError
from codesign.rollouts.loop import ClosedLoop
from codesign.spde.noise import NoiseSample

TOLERANCE, ROLLOUTS = 1e-2, 16
"""Rounding flips a few ReLUs, which moves a gradient by parts in a thousand."""


def disagreement(arguments: list[str], device: torch.device) -> float:
    """The largest relative difference of the states, the terms and the gradients, on the same noise."""
    _, loop = closed_loop(arguments)
    with torch.no_grad():  # so that the policy acts
        loop.design.network.matrices[-1].normal_(0, 0.01, generator=torch.Generator().manual_seed(0))
    there = ClosedLoop(Task(loop.task.problem, device), copy.deepcopy(loop.design).to(device))
    noise = loop.sample((0,), range(ROLLOUTS))
    moved = {name: getattr(noise, name).to(device) for name in ("forcing", "draws", "sensors")}
    pairs = zip(_outcome(there, dataclasses.replace(noise, **moved)), _outcome(loop, noise), strict=True)
    errors = [(ours.cpu() - reference).norm() / reference.norm() for ours, reference in pairs if reference.any()]
    return torch.stack(errors).max().item()


def _outcome(loop: ClosedLoop, noise: NoiseSample) -> list[torch.Tensor]:
    paths = loop.run(noise)
    terms = paths.terms()
    learned = [parameter for parameter in loop.design.parameters() if parameter.requires_grad]
    return [paths.states, *terms, *torch.autograd.grad(terms.noise_term.sum(), learned)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda", help="cuda, cuda:1 and so on (default: cuda)")
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS), metavar="NAME")
    options = parser.parse_args()
    try:
        device = usable_device(options.device)
    except InputError as error:
        parser.exit(2, f"error: {error}\n")
    on_device = ["--trainer.accelerator", device.type]
    on_device += [] if device.index is None else ["--trainer.devices", f"[{device.index}]"]
    print(f"| task | disagreement | update on the CPU | on {device} |", "|---" * 4 + "|", sep="\n")
    failed = []
    for name in options.tasks:
        difference, times = disagreement(TASKS[name], device), []
        for flags in (["--trainer.accelerator", "cpu"], on_device):
            contender = contenders.Contender(contenders.fit, [*TASKS[name], *flags])
            times.append(f"{1e3 * contender.time_for(2.0):.1f} ms")
            contender.finish()
        print(f"| {name} | {difference:.1e} | {' | '.join(times)} |", flush=True)
        failed += [] if difference <= TOLERANCE else [name]
    if failed:
        sys.exit(f"error: {device} differs from the CPU by over {TOLERANCE:g} on {', '.join(failed)}.")


if __name__ == "__main__":
    main()
