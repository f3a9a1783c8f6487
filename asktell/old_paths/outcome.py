"""The first release's `asktell.outcome`."""

from asktell.trials.outcome import *
from asktell.trials.verdict import *
