"""What needs attention. Each topic has advice, and an item leaves when that is followed."""
