"""Scores that differ from run to run: seeing through luck, and running leaders again."""
