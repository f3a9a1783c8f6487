"""The first release's `asktell.codec`."""

from asktell.state.codec import *
