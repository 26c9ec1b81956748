"""Read and write all that a run stores: its folder, its checkpoints of any format, and design.json."""
