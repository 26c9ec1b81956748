"""The equations that ship with the package, one family per module."""
