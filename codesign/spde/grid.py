"""Keeps the released import path of Grid working."""

from codesign.space.grid import Grid

__all__ = ["Grid"]
