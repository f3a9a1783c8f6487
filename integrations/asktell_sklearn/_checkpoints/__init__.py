"""Keeping a search in a file."""
