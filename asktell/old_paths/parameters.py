"""The first release's `asktell.parameters`."""

from asktell.space.parameters import *
