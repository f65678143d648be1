"""The service: one supervisor that listens, and worker processes that talk to the clients."""
