"""The method's three callbacks. Each acts in its own hook, so their order does not matter:

after backward       GradientAccumulation restores what rounding discarded
before the step      DomainPenalty adds its gradient
after the step       GridRounding snaps to allowed nodes
"""

from codesign.training.callbacks.accumulation import GradientAccumulation
from codesign.training.callbacks.penalty import DomainPenalty
from codesign.training.callbacks.rounding import GridRounding

__all__ = ["DomainPenalty", "GradientAccumulation", "GridRounding"]
