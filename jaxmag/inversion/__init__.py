"""Bases, observations, objectives and solvers put together, with their results."""
