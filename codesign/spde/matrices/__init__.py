"""Finite-element matrices from other programs: reading them, tying them to a mesh, and finding their modes."""
