"""Orbits from positions, or from any measurement of the state."""
