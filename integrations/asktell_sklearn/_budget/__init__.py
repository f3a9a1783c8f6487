"""Spending a time budget: samples, cut-offs and the final fit."""
