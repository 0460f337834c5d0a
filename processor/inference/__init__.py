"""From an experiment's data to one p-value. Pure, and it knows no rule."""
