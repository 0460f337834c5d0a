"""Decisions and advice out, as webhooks and Slack messages."""
