"""The tables that every layer passes on: orbits, observations and positions."""
