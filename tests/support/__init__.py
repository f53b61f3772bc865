"""Simulated workloads and independent references, which the tests and the experiments share."""
