"""Read checkpoints. Only tensors and plain data are loaded, and nothing that they name is imported unasked."""

import warnings
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from codesign.config.schema import build
from codesign.config.trust import controlling_part, require_trusted, simulated_part
from codesign.control.controller import Controller
from codesign.control.design import State
from codesign.control.policies.wrapped import stored_module
from codesign.control.policy import Policy
from codesign.control.settings import ModelSettings
from codesign.control.specs.requirements import Guide
from codesign.control.task import Task
from codesign.devices import usable_device
from codesign.errors import InputError, require, under
from codesign.inputs.paths import PathLike, local_path
from codesign.rollouts.loop import ClosedLoop
from codesign.runs.formats import CHECKPOINT_FORMAT, SECTION, migrate
from codesign.waiting import waiting_for

LAST = Path("checkpoints", "last.ckpt")
ENTRIES = {"seed": int, "config": dict, "controller": dict}
"""The entries, with their types, that this package's section of a checkpoint must have."""


@dataclass(frozen=True)
class SavedRun:
    """A checkpoint that has been read and brought to the current format."""

    path: Path
    checkpoint: dict[str, Any]
    is_as_fitted: bool = True
    """False once its hardware has been changed, so that what its folder records no longer describes it."""
    learned: dict[str, float] | None = None
    """The values of the parameters that were learned, if such a change has made them constants."""

    @property
    def folder(self) -> Path:
        """The run folder, or the folder of a checkpoint that stands alone."""
        parent = self.path.parent
        return parent.parent if parent.name == LAST.parent.name else parent

    @property
    def config(self) -> dict[str, Any]:
        return self.checkpoint[SECTION]["config"]

    @property
    def seed(self) -> int:
        return self.checkpoint[SECTION]["seed"]

    @property
    def updates(self) -> int:
        return self.checkpoint["global_step"]

    @property
    def controller(self) -> Controller:
        return self.load_controller()

    def load_controller(self, trust: bool = False) -> Controller:
        """Return the trained controller. Only a network of the user's own needs `trust`."""
        parts = self.checkpoint[SECTION]["controller"]
        if parts["network"] is None:
            return Controller(parts)
        if not trust:
            require_trusted(controlling_part(self.config))
        with under("model.policy"):
            template = build(Policy, self.config["model"]["policy"]).network
        state = {key.removeprefix("network."): own for key, own in self.design.items() if key.startswith("network.")}
        with under("model.policy.network"):
            return Controller(parts, stored_module(template, parts["network"], state, self.seed))

    @property
    def design(self) -> State:
        return {key.removeprefix("design."): value for key, value in self.checkpoint["state_dict"].items()}

    @property
    def classical(self) -> State | None:
        """The state of the best classical design that was found before training."""
        return self.checkpoint[SECTION]["classical"]

    @property
    def dtype(self) -> torch.dtype:
        return self.design["network.output_scale"].dtype

    def closed_loop(
        self, trust: bool = False, rho: float | None = None, device: str | torch.device = "cpu"
    ) -> ClosedLoop:
        """Rebuild the trained design on its problem, at the noise level `rho` if one is given."""
        model, device = self.config["model"], usable_device(device)
        if not trust:
            require_trusted(simulated_part(self.config))
        if rho is not None:
            model = model | {"problem": model["problem"] | {"rho": rho}}
        with under("model"):
            settings = build(ModelSettings, model)
            design = settings.design(self.seed)
        require(rho is None or settings.forced.has_noise, "rho", "has no effect on a problem without noise. Drop it.")
        design.network.set_precision(self.dtype)
        design.load_state_dict(self.design)
        with waiting_for("setting up the problem"):
            problem = settings.problem.with_values(design.learned.numbers())
            requirements = settings.requirements(Guide(**self.checkpoint[SECTION]["guide"]))
            task = Task(problem, device, self.dtype, actuators=settings.actuators, requirements=requirements)
            return ClosedLoop(task, design.to(device))


def read_run(run: PathLike) -> SavedRun:
    """Read the checkpoint of a run folder, or a checkpoint file. Refuse one that is damaged, foreign or too new."""
    path = _checkpoint_in(local_path(run).absolute())
    require(path.is_file(), "", f"there is no checkpoint at {path}. Give a run's version folder or a .ckpt file.")
    try:
        with zipfile.ZipFile(path) as archive:
            intact = archive.testzip() is None
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            checkpoint = torch.load(path, map_location="cpu", weights_only=True)
    except PermissionError:
        raise InputError(f"{path} may not be read. Check its permissions.") from None
    except Exception:  # damaged archives and refused pickles raise many kinds
        intact = False
    require(intact, "", f"{path} is damaged, cut short, or holds more than weights. Use an intact checkpoint.")
    section = checkpoint.get(SECTION) if isinstance(checkpoint, dict) else None
    version = section.get("format_version") if isinstance(section, dict) else None
    if isinstance(version, int) and version > CHECKPOINT_FORMAT:
        raise InputError(f"{path} has format {version}, newer than this {CHECKPOINT_FORMAT}. Upgrade spde-codesign.")
    is_known = version in range(1, CHECKPOINT_FORMAT + 1)
    if not (section and is_known and all(isinstance(section.get(key), kind) for key, kind in ENTRIES.items())):
        raise InputError(f"{path} was not written by spde-codesign. Give a checkpoint that `fit` saved.")
    return SavedRun(path, migrate(checkpoint))


def _checkpoint_in(path: Path) -> Path:
    """Find the checkpoint at a path. In a folder that is last.ckpt, or the only one that a plain Trainer left."""
    if not path.is_dir():
        return path
    found = list((path / LAST).parent.glob("*.ckpt"))
    return found[0] if len(found) == 1 else path / LAST
