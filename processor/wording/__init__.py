"""Decisions in plain words, for the pages and for chat."""
