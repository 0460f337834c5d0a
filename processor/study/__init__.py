"""Simulation, comparison and plots, all through the product's own engine."""
