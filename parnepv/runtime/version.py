"""The release of parnepv."""

__version__ = "0.1.0"
