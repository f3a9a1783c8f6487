"""The first release's `asktell.checks`."""

from asktell.support.checks import *
