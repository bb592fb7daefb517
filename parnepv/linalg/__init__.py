"""Distributed linear algebra. Nothing here knows what a NEPv is."""
