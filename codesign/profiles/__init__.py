"""Reads profiles, which are values over space that users give as numbers, expressions or tables."""
