"""A stream's life cycle over a key-value store. No clock, no Kafka and no randomness."""
