"""A broker of our own, for trials and tests."""
