"""Runs a step with `torch.compile`, which a GPU needs.

The step is first recorded as one graph of PyTorch's basic operations, with its backward pass as another. The compiler
sees only those graphs, so nothing in users' Python can break them.
"""
