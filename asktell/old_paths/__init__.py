"""The modules of the first release that have moved since. Programs and pickles name them.

This folder is on the `__path__` of `asktell`, so `asktell.ranking` is the file `ranking.py` here.
"""
