"""The first release's `asktell.novelty`."""

from asktell.trials.novelty import *
