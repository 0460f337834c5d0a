"""Kafka itself: connection settings, topics, reading, and the embedded broker."""
