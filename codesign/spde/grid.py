"""Keeps the released import path of Grid working."""

from codesign.spde.space.grid import Grid

__all__ = ["Grid"]
