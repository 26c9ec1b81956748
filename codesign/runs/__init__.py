"""All that is stored: checkpoints and their migrations, the run folder, design.json."""
