"""Advancing states in time."""
