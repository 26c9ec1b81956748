"""Train a design with PyTorch Lightning."""

from codesign.training.data import RolloutData
from codesign.training.module import CoDesign

__all__ = ["CoDesign", "RolloutData"]
