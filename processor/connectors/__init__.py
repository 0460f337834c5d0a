"""Experiments in from a platform, and verdicts out as webhooks."""
