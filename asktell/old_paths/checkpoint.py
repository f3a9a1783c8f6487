"""The first release's `asktell.checkpoint`."""

from asktell.run.checkpoint import *
