"""The first release's `asktell.algorithm`."""

from asktell.state.legacy.hooks import MEMO_WIDTH as MEMO_WIDTH
from asktell.state.legacy.hooks import OUTSIDER as OUTSIDER
from asktell.state.legacy.hooks import Results as Results
from asktell.strategy.interface import Proposal as Proposal
