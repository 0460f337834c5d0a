"""Every change to Faust and to its Kafka client, which is why their versions are pinned."""
