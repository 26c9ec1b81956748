"""Print the help of fit, validate and test, which LightningCLI writes from the classes' docstrings."""

import warnings
from typing import get_args

from pytorch_lightning.cli import LightningArgumentParser, LightningCLI

from codesign.backends.choice import Backend
from codesign.training import CoDesign, RolloutData
from codesign.workflows.trainer import DEFAULTS, Parser

USAGE = "%(prog)s [--config NAME] [--KEY VALUE ...]"
DESCRIPTION = "Each flag sets one key of the config. Config files merge in order, and flags override them."


class _Help(LightningCLI):
    def add_core_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument("--ckpt_path", help="A checkpoint or run folder to resume, validate or test.")
        parser.add_argument("--checkpoint_every", type=int, default=100, help="Updates between checkpoints.")
        parser.add_argument("--backend", choices=get_args(Backend), default="auto", help="What runs the rollouts.")
        parser.add_argument("--trust", action="store_true", help="Import the classes that the checkpoint names.")
        super().add_core_arguments_to_parser(parser)


def show_help(command: str, arguments: list[str], program: str) -> None:
    """Print the help that `arguments` ask for, and exit."""
    warnings.filterwarnings("ignore", "LightningCLI's args parameter")
    _Help(
        CoDesign,
        RolloutData,
        trainer_defaults=DEFAULTS,
        seed_everything_default=0,
        parser_class=Parser,
        parser_kwargs={"prog": f"{program} {command}", "usage": USAGE, "description": DESCRIPTION},
        args=arguments,
        run=False,
        auto_configure_optimizers=False,
        load_from_checkpoint_support=False,
    )
