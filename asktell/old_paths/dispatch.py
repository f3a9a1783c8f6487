"""The first release's `asktell.dispatch`."""

from asktell.strategy.dispatch import *
