"""Step 4: the experiments' starts, looks and ends are put in order."""
