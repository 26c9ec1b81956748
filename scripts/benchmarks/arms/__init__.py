"""Arms in PyElastica, which judge ours."""
