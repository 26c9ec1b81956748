"""Read, merge and check configs, and decide how far to trust a stored one."""
