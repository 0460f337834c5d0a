"""What the topics say, in SQLite. It can always be made again from them."""
