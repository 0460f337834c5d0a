"""Step 3: rows become experiments, each with its dates and its result."""
