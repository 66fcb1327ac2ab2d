"""Files of readings: reading them, looking them over and sorting them by time."""
