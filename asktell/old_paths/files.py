"""The first release's `asktell.files`."""

from asktell.state.files import *
