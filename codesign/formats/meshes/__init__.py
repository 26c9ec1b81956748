"""Reads the nodes, cells and named groups of mesh files, each format by its own specification.

The readers are our own. Both meshio and its fork meshlane silently lose groups and pieces of valid files, and Gmsh's
library needs system packages and reads no Abaqus deck.

An InputError raised here continues a sentence that begins with the file's path.
"""
