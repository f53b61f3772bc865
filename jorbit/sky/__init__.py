"""What an observer sees and measures: sites, directions, radar, ephemerides and their errors."""
