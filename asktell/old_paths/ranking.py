"""The first release's `asktell.ranking`."""

from asktell.trials.ranking import *
