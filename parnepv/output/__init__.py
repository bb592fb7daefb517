"""Files out: results, checkpoints, cube files and pictures."""
