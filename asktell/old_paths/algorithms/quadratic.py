"""The first release's `asktell.algorithms.quadratic`."""

from asktell.algorithms.cmaes.quadratic import *
from asktell.trials.ranking import *
