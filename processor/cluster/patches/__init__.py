"""Every change to aiokafka, which reads the input. That is why its version is pinned."""
