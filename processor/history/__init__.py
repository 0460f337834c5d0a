"""Users' files as events: histories, and JSON Lines."""
