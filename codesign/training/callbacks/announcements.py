"""Hooks of our own, for callbacks that keep something about the design between updates."""

from typing import Literal

from pytorch_lightning import Trainer


def announce(trainer: Trainer, hook: Literal["on_design_replaced", "on_new_start"]) -> None:
    for callback in trainer.callbacks:  # type: ignore[attr-defined]
        if hasattr(callback, hook):
            getattr(callback, hook)()
