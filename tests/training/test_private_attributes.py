"""Only training/lightning_internals.py may touch Lightning's private names."""

import ast
import inspect
import re

import pytest
from pytorch_lightning import LightningDataModule, LightningModule
from pytorch_lightning.callbacks import Checkpoint, ProgressBar
from pytorch_lightning.cli import LightningArgumentParser, LightningCLI
from pytorch_lightning.plugins.io import TorchCheckpointIO

from tests.helpers import ROOT

PACKAGE = ROOT / "codesign"
INTERNALS = PACKAGE / "training/lightning_internals.py"
LAYERS = ("cli", "workflows", "training")
"""The layers that may import Lightning, as tests/test_project.py checks."""
BASES = (
    *(LightningModule, LightningDataModule, Checkpoint, ProgressBar),
    *(TorchCheckpointIO, LightningCLI, LightningArgumentParser),
)
"""The Lightning classes from which the package derives its own."""
PRIVATE = r"_[A-Za-z]\w*"
STANDARD_LIBRARY = {"_exit", "_replace", "_asdict", "_fields"}


def known_private_names():
    """Collect the private names that a subclass could reach through `self` or override, and those already in use."""
    classes = {cls for base in BASES for cls in base.__mro__ if "lightning" in cls.__module__}
    inherited = re.findall(rf"(?:self\.|def )({PRIVATE})", "".join(map(inspect.getsource, classes)))
    return {*inherited, *re.findall(rf'[."]({PRIVATE})', INTERNALS.read_text(encoding="utf-8"))}


KNOWN = known_private_names()


def nodes(tree):
    """List the nodes of a syntax tree, except the text around the fields of f-strings."""
    every = list(ast.walk(tree))
    text = {piece for node in every if isinstance(node, ast.JoinedStr) for piece in node.values}
    return [node for node in every if node not in text]


def private_uses(source):
    """List the private names in `source` that are not the code's own.

    The syntax does not tell an object's class, so every private attribute of another object than `self` counts.
    """
    found = []
    for node in nodes(ast.parse(source)):
        match node:
            case ast.Attribute(value=ast.Name(id="self" | "cls"), attr=name) | ast.Constant(value=str(name)):
                found += {name} & KNOWN
            case ast.Attribute(attr=name):
                found.append(name)
            case ast.Call(func=ast.Name(id="getattr" | "setattr" | "hasattr"), args=[_, ast.Constant(value=name), *_]):
                found.append(name)
            case ast.ClassDef(body=body):
                found += {member.name for member in body if isinstance(member, ast.FunctionDef)} & KNOWN
            case ast.ImportFrom(module=module, names=aliases) if "lightning" in module:
                found += [*module.split("."), *(alias.name for alias in aliases)]
    return [name for name in found if re.fullmatch(PRIVATE, name) and name not in STANDARD_LIBRARY]


def test_one_module_touches_lightnings_private_names():
    paths = [path for layer in LAYERS for path in (PACKAGE / layer).rglob("*.py")]
    uses = {path: names for path in paths if (names := private_uses(path.read_text(encoding="utf-8")))}
    assert uses.pop(INTERNALS)
    assert uses == {}


@pytest.mark.parametrize(
    "source",
    [
        "trainer._accelerator_connector.cluster_environment",
        "self.trainer.logger._version = 3",
        "getattr(trainer.strategy.launcher, '_start_method', None)",
        "self._trainer is None",
        "self._ddp_params_and_buffers_to_ignore = []",
        "state = {'_batches_that_stepped': 0}",
        "from pytorch_lightning.trainer.connectors.checkpoint_connector import _CheckpointConnector",
        "class Module(LightningModule):\n    def _apply_batch_transfer_handler(self): ...",
        "module._prepare()",
        "getattr(trainer, '_not_used_yet')",
        "f'{logger._version}'",
    ],
)
def test_each_way_to_a_private_name_is_caught(source):
    assert private_uses(source)


def test_a_class_may_use_its_own_private_names():
    assert private_uses("self._prepare(); type(self).__name__; os._exit(1)") == []
