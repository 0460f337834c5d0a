"""The mathematics: one file for each rule or family, listed in `catalogue`."""
