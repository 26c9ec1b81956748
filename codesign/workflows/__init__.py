"""Implement the verbs, such as fit and evaluate, which the command line and the Python API share."""
