"""Experiments in from a platform."""
