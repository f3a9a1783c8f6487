"""The version of the package. The build reads it here, and stored files name it."""

__version__ = "0.3.0"
