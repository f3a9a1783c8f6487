"""CMA-ES, one module for each job."""

from .optimizer import CMAES

__all__ = ["CMAES"]
