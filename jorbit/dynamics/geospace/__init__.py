"""The forces on a satellite of the Earth, as a system for the integrator. Units are km and s."""
