"""Runs a step over time, and backwards: in eager PyTorch, in the C kernels, or compiled by PyTorch."""
