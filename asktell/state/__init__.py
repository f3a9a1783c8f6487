"""Stored state: the format, its files, and what earlier releases wrote."""
