"""The parts of a policy: a network, a linear feedback, an integrator and a limiter, and how they compose."""
