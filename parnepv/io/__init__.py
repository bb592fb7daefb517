"""Files in and out: matrices, tables, fields, results, checkpoints and pictures."""
