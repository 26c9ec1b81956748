"""Training with Lightning."""

from codesign.training.data import RolloutData
from codesign.training.module import CoDesign

__all__ = ["CoDesign", "RolloutData"]
