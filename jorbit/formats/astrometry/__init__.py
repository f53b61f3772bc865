"""Formats of observations."""
