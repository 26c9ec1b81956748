"""Judges flow controllers in a solver of their own, and times a rival in JAX. Run it with OMP_NUM_THREADS=1."""

import argparse
import os
import statistics
from pathlib import Path

from benchmarks import contenders
from benchmarks.contenders import Contender
from benchmarks.flows import box, checks, layer
from benchmarks.flows.design import load_design
from benchmarks.flows.jets import load_jets


def count(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


def positive(text: str) -> float:
    if not 0 < float(text) < float("inf"):
        raise argparse.ArgumentTypeError("must be positive")
    return float(text)


def arguments() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    in_layer = commands.add_parser("layer", help="judge a run in the periodic convection layer")
    in_box = commands.add_parser("box", help="judge a run in the convection box")
    in_channel = commands.add_parser("cylinder", help="judge a run on the cylinder in a channel, in NGSolve")
    check = commands.add_parser("check", help="hold the judges' solver to known figures and to finer resolutions")
    rival = commands.add_parser("jax", help="time one update of the layer in JAX, and then in `fit`")
    for judge in (in_layer, in_box, in_channel):
        judge.add_argument("run", type=Path)
        judge.add_argument("--refine", type=positive, default=1.0, help="a factor on the resolution in space and time")
    for command in (in_layer, check):
        command.add_argument("--rayleigh", type=positive, default=8e4, help="of the layer")
    in_layer.add_argument("--episodes", type=count, default=8)
    in_layer.add_argument("--rolls", type=int, choices=(0, 2, 4), default=4, help="at first; 0 grows them from noise")
    in_layer.add_argument("--seed", type=int, default=0)
    in_channel.add_argument("--duration", type=count, default=8, help="whose last quarter counts as settled")
    for judge in (in_layer, in_channel):
        judge.add_argument("--out", type=Path, default=Path("runs/flows"), help="keeps the flows without control")
    check.add_argument("--refine", type=positive, nargs="+", default=(0.7, 1.0, 1.5))
    rival.add_argument("--rollouts", type=count, default=8)
    rival.add_argument("--window", type=count, default=16, help="the samples that the gradient goes back through")
    rival.add_argument("--updates", type=count, default=15, help="of which the median is taken")
    return parser


def judge_cylinder(options: argparse.Namespace) -> None:
    from benchmarks.flows import channel_flow, cylinder  # only these need NGSolve

    design = load_jets(options.run)
    cylinder.judge(channel_flow.ChannelFlow(options.refine), design, options.duration, options.out)


def time_jax(options: argparse.Namespace) -> None:
    if hasattr(os, "sched_setaffinity"):  # XLA starts a thread for each core, and their waiting counts as CPU time
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    from benchmarks.flows.jax_update import time_updates

    time_updates(options.rollouts, options.window, options.updates)
    like_jax = {"problem.grid.points": [48, 21], "problem.dt": 0.125, "problem.horizon": options.window}
    flags = [f"--model.{key}={value}" for key, value in (like_jax | {"optimizer.coarsening": 1}).items()]
    ours = Contender(contenders.fit, ["--config=convection", f"--data.rollouts={options.rollouts}", *flags], 3)
    print(f"{statistics.median(ours.time(1) for _ in range(options.updates)):.3f} seconds an update of `fit`")
    ours.finish()


def main() -> None:
    parser = arguments()
    options = parser.parse_args()
    try:
        if options.command == "layer":
            solver = layer.layer_solver(options.rayleigh, options.refine)
            design = load_design(options.run, solver.cell)
            layer.judge(solver, design, options.episodes, options.rolls, options.seed, options.out)
        elif options.command == "box":
            box.judge(box.box_solver(options.refine), load_design(options.run, box.BOX))
        elif options.command == "cylinder":
            judge_cylinder(options)
        elif options.command == "check":
            checks.check(options.rayleigh, options.refine)
        else:
            time_jax(options)
    except (ValueError, FloatingPointError, ModuleNotFoundError) as error:
        parser.exit(2, f"error: {error}\n")


if __name__ == "__main__":
    main()
