"""The command line: flags in, progress and reports out."""
