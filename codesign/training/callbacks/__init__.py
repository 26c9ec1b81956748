"""Export the three callbacks with which the method moves actuators and sensors on a grid.

Each acts in a hook of its own, so their order in a list does not matter:

    after the backward pass    GradientAccumulation restores what rounding discarded
    before the step            DomainPenalty adds its gradient
    after the step             GridRounding snaps to allowed nodes

They come from Evans, Kendall, Boutselis and Theodorou, Robotics: Science and Systems 2020, arXiv 2002.01397.
"""

from codesign.training.callbacks.accumulation import GradientAccumulation
from codesign.training.callbacks.constraints import DomainPenalty, GridRounding

__all__ = ["DomainPenalty", "GradientAccumulation", "GridRounding"]
