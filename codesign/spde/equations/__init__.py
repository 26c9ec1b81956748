"""The shipped equations, one per file."""
