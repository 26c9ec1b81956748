"""Reads meshes, works out their geometry, and assembles finite elements on them."""
