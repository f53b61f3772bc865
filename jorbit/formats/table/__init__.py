"""From bytes to named columns."""
