"""Ensemble Kalman tuning, one module for each job."""
