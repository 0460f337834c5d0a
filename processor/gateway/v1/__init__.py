"""The API under /v1. routes.py lists it."""
