"""Reads the nodes, cells and named groups of mesh files, each format by its own specification.

An InputError raised here continues a sentence that begins with the file's path.
"""
