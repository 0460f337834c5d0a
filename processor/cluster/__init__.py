"""Kafka itself: connection settings, topics, reading and sending."""
