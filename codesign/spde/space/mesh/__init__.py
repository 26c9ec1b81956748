"""Meshes: their files, their geometry, and finite elements on them."""
