"""Grids of values in the formats of survey and mapping programs."""
