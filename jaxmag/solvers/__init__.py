"""Operators, objectives and solvers. Nothing here knows of geomagnetism."""
