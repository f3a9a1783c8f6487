"""The first release's `asktell.lattice`."""

from asktell.space.lattice import *
