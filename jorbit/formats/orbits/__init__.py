"""Formats of orbits and positions."""
