"""Measure a design: its objective, its gaps to the exact optimum, and reasons not to trust either."""
