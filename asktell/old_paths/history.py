"""The first release's `asktell.history`."""

from asktell.state.legacy.version1 import History as History
from asktell.state.legacy.version1 import TrialList as TrialList
