"""The first release's `asktell.algorithms.evolution`."""

from asktell.algorithms.shared.evolution import *
