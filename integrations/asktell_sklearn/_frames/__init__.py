"""Ordinary DataFrames, and labels of any kind, for the boosters."""
