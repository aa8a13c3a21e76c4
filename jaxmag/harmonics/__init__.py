"""Gauss coefficients, Legendre functions and the scattered-point transform."""
