"""Reading, merging, checking and trusting configs."""
