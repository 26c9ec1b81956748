"""An optional fast path for float32 on the CPU.

A step of a 1D problem is a chain of small matrix products, and PyTorch spends more time between
them than in them. closed_loop.c does the whole chain on a tile of rollouts while it is in the cache.
The PyTorch code remains the reference, and runs wherever this path does not apply.
"""
