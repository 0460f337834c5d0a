"""Superseded behaviour, kept to the bit so that old logs replay to their own results."""
