"""The equations that ship with the package, one per module."""
