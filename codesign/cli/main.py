"""The entry point. Each command imports what it needs, and only once its input has been read."""

import argparse
import os
import sys
from typing import NoReturn

from codesign import __version__
from codesign.cli.flags import read_request
from codesign.cli.launch import follow_launcher
from codesign.config.files import shipped_names
from codesign.errors import InputError

LIGHTNING_COMMANDS = {
    "fit": "learn actuator positions and a controller",
    "validate": "measure a checkpoint on the validation noise",
    "test": "measure a checkpoint on the test noise",
}


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See {self.prog} --help.")


def main(arguments: list[str] | None = None) -> None:
    arguments = sys.argv[1:] if arguments is None else arguments
    started_as_module = os.path.basename(sys.argv[0]) == "__main__.py"
    program = os.environ.get("SPDE_CODESIGN_PROGRAM", "python -m codesign" if started_as_module else "spde-codesign")
    try:
        if arguments and arguments[0] in LIGHTNING_COMMANDS:
            _run_lightning(arguments[0], arguments[1:], program)
        else:
            options = _parser(program).parse_args(arguments or ["--help"])
            from codesign.cli import commands

            getattr(commands, options.command)(options)
    except InputError as error:
        _fail(str(error), 2)
    except OSError as error:
        where = f" ({os.fsdecode(error.filename)})" if error.filename else ""
        _fail(f"{error.strerror or error}{where}. Check the path, the permissions and the free space.", 1)
    except KeyboardInterrupt:
        _fail("interrupted.", 130)


def _fail(message: str, code: int) -> NoReturn:
    print(f"error: {message}", file=sys.stderr)
    sys.exit(code)


def _run_lightning(command: str, arguments: list[str], program: str) -> None:
    if any(word in ("-h", "--help") or word.partition("=")[0].endswith(".help") for word in arguments):
        from codesign.cli.lightning import show_help

        return show_help(command, ["--help"] if {"-h", "--help"} & set(arguments) else arguments, program)
    request = read_request(arguments)
    follow_launcher()
    from codesign.workflows.job import prepare

    job = prepare(request, command)
    from codesign.cli.lightning import run

    run(command, job, program, request.print_config)


def _parser(program: str) -> Parser:
    parser = Parser(
        prog=program,
        description="Finds where to put the actuators of a noisy field, and learns the feedback that drives them.",
        epilog=f"Start with: {program} fit --config heat. Shipped configs: {', '.join(shipped_names())}.",
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in LIGHTNING_COMMANDS.items():
        commands.add_parser(name, help=summary)

    def add(name: str, summary: str, runs: str | None = None) -> argparse.ArgumentParser:
        command = commands.add_parser(name, help=summary, description=summary.capitalize() + ".")
        command.add_argument("run", metavar="RUN", nargs=runs, help="a run folder or a checkpoint")
        return command

    evaluate = add("evaluate", "measure a design beside no control and, if linear, the exact optimum")
    evaluate.add_argument("--json", action="store_true", help="print JSON")
    evaluate.add_argument("--rho", type=float, help="evaluate at this noise level")
    report = add("report", "write an HTML page of figures and numbers; several runs stand side by side", "+")
    report.add_argument(
        "--out", metavar="DIR", help="where to write (default: report/ or comparison/ in the first run)"
    )
    for command in (evaluate, report):
        command.add_argument("--trust", action="store_true", help="import the classes that the checkpoint names")
        command.add_argument("--rollouts", type=int, default=2000, help="fresh rollouts (default: 2000)")
        command.add_argument("--seed", type=int, default=0, help="of the fresh noise (default: 0)")
        command.add_argument("--no-search", action="store_true", help="skip the search for the best positions")
    export = add("export", "write the controller as ONNX and the design as JSON")
    export.add_argument("--out", metavar="DIR", required=True, help="where to write")
    return parser
