"""The default update, which is the pathwise one, beside the same update in JAX."""
