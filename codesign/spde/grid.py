"""The released import path of Grid."""

from codesign.spde.space.grid import Grid

__all__ = ["Grid"]
