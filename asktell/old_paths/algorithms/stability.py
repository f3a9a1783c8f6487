"""The first release's `asktell.algorithms.stability`."""

from asktell.algorithms.shared.stability import *
