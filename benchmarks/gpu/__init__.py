"""Compiling for cards that are not there."""
