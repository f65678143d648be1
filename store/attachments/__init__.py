"""Single-instance storage for the large parts of messages."""
