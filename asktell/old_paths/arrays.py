"""The first release's `asktell.arrays`."""

from asktell.support.arrays import *
