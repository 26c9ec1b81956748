"""Whether a design is safe to switch on: its stability, its margins and its chance of running away."""
