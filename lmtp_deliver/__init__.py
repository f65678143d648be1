"""The delivery agent: protocols, settings and commands, over the `store` library."""
