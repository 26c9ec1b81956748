"""Feedback laws: the network, its memory, and the linear feedback to which it adds."""
