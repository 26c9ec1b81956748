"""Grids, boundaries and difference operators."""
