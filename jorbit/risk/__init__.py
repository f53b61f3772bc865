"""Virtual impactors, and their probabilities."""
