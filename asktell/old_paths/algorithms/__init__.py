"""This folder is on the `__path__` of `asktell.algorithms`."""
