"""Positions, frames, time, reference bodies, source grids and caps."""
