"""Bytes to events, and records to bytes: Avro, JSON and the schema registry's framing."""
