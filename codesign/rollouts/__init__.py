"""A design in closed loop: paths and their terms, the pilot run, measuring, noise streams, memory."""
