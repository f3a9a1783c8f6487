"""The first release's `asktell.blas`."""

from asktell.support.blas import *
