"""Deliver a message to its recipients, whether it came by LMTP or from a command."""
