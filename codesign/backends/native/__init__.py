"""Runs a rollout's steps in C on the CPU, as an optional fast path.

A step is a chain of small operations, and PyTorch spends more time between them than in them. So the step's
own PyTorch code is traced once into a program, and C runs that on a few rollouts at a time, which stay in the
cache for the whole horizon. Whatever cannot be traced runs in PyTorch, which remains the reference.

Start at `kernel`. It runs a function on the tensors of `tracing`, whose operations `operations` translates into
the instructions of `program`, which program.c interprets.
"""
