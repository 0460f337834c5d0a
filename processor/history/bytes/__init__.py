"""Step 1: a file's bytes become a table of text, or events."""
