"""Discretises space: grids and meshes, boundary conditions, differential operators and sparse solvers."""
