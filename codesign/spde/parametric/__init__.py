"""Steps a batch in which each rollout has its own values of the system's parameters, with gradients in them."""
