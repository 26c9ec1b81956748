"""The verdict on a design's specs, and what stands in the way of those that it misses."""
