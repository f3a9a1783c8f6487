"""The first release's `asktell.workers`."""

from asktell.run.workers import *
