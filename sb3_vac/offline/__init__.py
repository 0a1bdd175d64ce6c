"""Learning from logged data."""
