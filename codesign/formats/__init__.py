"""Readers of the files that users bring: meshes, matrices and tables."""
