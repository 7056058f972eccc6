"""The release number, read by the build and reported with every result."""

__version__ = "0.2.0"
