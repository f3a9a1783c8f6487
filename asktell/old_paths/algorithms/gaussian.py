"""The first release's `asktell.algorithms.gaussian`."""

from asktell.algorithms.cmaes.gaussian import *
