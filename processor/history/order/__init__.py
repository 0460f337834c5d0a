"""Step 4: the experiments' starts and ends are put in order."""
