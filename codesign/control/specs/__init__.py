"""Specifications: what a user states, what rollouts show of it, and the costs by which training meets it."""
