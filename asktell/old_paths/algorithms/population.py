"""The first release's `asktell.algorithms.population`."""

from asktell.algorithms.shared.population import *
from asktell.state.legacy.hooks import PopulationOptions as PopulationOptions
