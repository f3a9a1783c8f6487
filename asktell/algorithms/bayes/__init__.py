"""Gaussian-process Bayesian optimization, one module for each job."""
