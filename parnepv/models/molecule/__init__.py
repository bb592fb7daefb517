"""Kohn–Sham for real atoms; docs/molecules.md describes it."""
