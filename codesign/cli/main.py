"""Parse the command line, and turn errors into messages and exit codes."""

import argparse
import os
import sys
from typing import NoReturn

from codesign import __version__
from codesign.cli import commands
from codesign.cli.collector import collect_once_at_exit, own_process
from codesign.cli.flags import split_settings
from codesign.config.files import shipped_names
from codesign.errors import InputError, RunError, print_warnings_plainly
from codesign.exports.options import DEFAULT_NAME
from codesign.workflows.process import borrowed_process

LIGHTNING_COMMANDS = {
    "fit": "learn actuator positions and a controller",
    "validate": "measure a checkpoint on the validation noise",
    "test": "measure a checkpoint on the test noise",
}


class Parser(argparse.ArgumentParser):
    """An argument parser that raises InputError where argparse would print its usage and exit."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See {self.prog} --help.")


def main(arguments: list[str] | None = None) -> None:
    """Run the command line. It exits with 2 for bad input, 1 for a failure, and 128 plus the number of a signal."""
    if arguments is None:
        arguments = sys.argv[1:]  # a copy, since Lightning's DDP launcher replays the original
        own_process()
    started_as_module = os.path.basename(sys.argv[0]) == "__main__.py"
    program = os.environ.get("SPDE_CODESIGN_PROGRAM", "python -m codesign" if started_as_module else "spde-codesign")
    collect_once_at_exit()
    try:
        with borrowed_process():
            print_warnings_plainly()
            _dispatch(arguments, program)
    except InputError as error:
        _fail(str(error), 2)
    except RunError as error:
        _end_run(error)
    except BrokenPipeError:  # a reader such as `head` has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(141)
    except OSError as error:
        where = f" ({os.fsdecode(error.filename)})" if error.filename else ""
        _fail(f"{error.strerror or error}{where}. Check the path, the permissions and the free space.", 1)
    except KeyboardInterrupt:
        _fail("interrupted.", 130)


def _dispatch(arguments: list[str], program: str) -> None:
    if not arguments or arguments[0] not in LIGHTNING_COMMANDS:
        parser = _parser(program)
        if arguments[:1] == ["sweep"]:  # the flags that sweep does not know are passed on to fit
            options, settings = parser.parse_known_args(arguments)
            options.settings = settings
        elif arguments[:1] in (["evaluate"], ["report"], ["export"]):
            changes, others = split_settings(arguments)
            options = parser.parse_args(others)
            options.changes = changes
        else:
            options = parser.parse_args(arguments or ["--help"])
        keywords = vars(options)
        return getattr(commands, keywords.pop("command"))(**keywords)
    command, *flags = arguments
    asks_for_all = bool({"-h", "--help"} & set(flags))
    if asks_for_all or any(flag.partition("=")[0].endswith(".help") for flag in flags):
        from codesign.cli.help import show_help

        return show_help(command, ["--help"] if asks_for_all else flags, program)
    commands.run_lightning(command, flags, program)


def _fail(message: str, code: int) -> NoReturn:
    print(f"error: {message}", file=sys.stderr)
    sys.exit(code)


def _end_run(error: RunError) -> NoReturn:
    """Exit after a run has failed or was stopped. Only the first rank prints why."""
    if error.global_rank == 0:
        print(error if error.signal else f"error: {error}", file=sys.stderr)
    if error.local_rank:  # launchers kill a node's other processes, with a report of their own, once one fails
        sys.exit(0)
    sys.exit(128 + error.signal if error.signal else 1)


def _parser(program: str) -> Parser:
    parser = Parser(
        prog=program,
        description="Finds where to put the actuators of a noisy field, and learns the feedback that drives them.",
        epilog=f"Start with: {program} fit --config heat. Shipped configs: {', '.join(shipped_names())}.",
    )
    parser.add_argument("--version", action="version", version=__version__)
    subcommands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in LIGHTNING_COMMANDS.items():
        subcommands.add_parser(name, help=summary)

    def add(name: str, summary: str, runs: str | None = None) -> argparse.ArgumentParser:
        command = subcommands.add_parser(name, help=summary, description=summary.capitalize() + ".")
        command.add_argument("run", metavar="RUN", nargs=runs, help="a run folder or a checkpoint")
        return command

    evaluate = add("evaluate", "measure a design beside no control and, if linear, the exact optimum")
    evaluate.add_argument("--controller", metavar="MODULE.NAME", help="also score your own, on the same noise")
    evaluate.add_argument("--json", action="store_true", help="print JSON")
    evaluate.add_argument("--rho", type=float, help="evaluate at this noise level")
    evaluate.add_argument("--refine", action="store_true", help="also run on a grid and a step twice as fine")
    report = add("report", "write an HTML page of figures and numbers; several runs stand side by side", "+")
    report.add_argument("--out", metavar="DIR", help="the folder (default: report/ or comparison/ in the first RUN)")
    for command in (evaluate, report):
        command.add_argument(
            "--config",
            metavar="FILE",
            default=argparse.SUPPRESS,
            help="run the trained controller on a changed problem; so do flags such as --model.actuators.lag 0.3",
        )
        command.add_argument("--trust", action="store_true", help="import the classes that the checkpoint names")
        command.add_argument("--rollouts", type=int, help="fresh rollouts (default: 2000, or fewer on a large mesh)")
        command.add_argument("--seed", type=int, default=0, help="the seed of the fresh noise (default: 0)")
        command.add_argument("--device", default="cpu", help="where the rollouts run, such as cuda (default: cpu)")
        command.add_argument(
            "--rival", action=argparse.BooleanOptionalAction, help="tune PID loops to compare (default: with specs)"
        )
        command.add_argument("--no-search", dest="search", action="store_false", help="do not search for positions")
    export = add("export", "write the controller as C and ONNX, with state-space models and 2D or 3D fields")
    export.add_argument("--trust", action="store_true", help="import the run's own network and equation")
    export.add_argument(
        "--config",
        metavar="FILE",
        default=argparse.SUPPRESS,
        help="export a local network for other hardware; so do flags such as --model.actuators.count 16",
    )
    export.add_argument("--out", metavar="DIR", required=True, help="where to write")
    export.add_argument("--name", default=DEFAULT_NAME, help="oven gives oven.c and oven_step (default: controller)")
    export.add_argument("--max-kib", type=float, metavar="N", help="reduce the controller until its C takes N KiB")
    sweep = subcommands.add_parser(
        "sweep",
        help="fit every combination of some settings, and compare them",
        description="Fit every combination of some settings. Give --config and any other flags as to fit.",
        allow_abbrev=False,
    )
    sweep.add_argument("--vary", action="append", default=[], metavar="KEY=A,B,C", help="values to try; repeatable")
    sweep.add_argument("--seeds", type=int, nargs="+", help="seeds for each combination (default: the config's)")
    sweep.add_argument("--out", metavar="DIR", default="sweep", help="where to write (default: sweep)")
    sweep.add_argument("--jobs", type=int, help="runs at a time (default: one per core)")
    return parser
