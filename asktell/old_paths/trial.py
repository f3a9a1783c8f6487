"""The first release's `asktell.trial`."""

from asktell.trials.outcome import *
from asktell.trials.trial import *
