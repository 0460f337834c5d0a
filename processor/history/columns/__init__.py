"""Step 2: a table's headers become fields, and its cells values."""
