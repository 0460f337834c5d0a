"""Replaying the input, checking the output against it, and rebuilding lost state."""
