"""DKIM for the agent. The store has its own check, for which this package finds the keys.

keys    Finds public keys, in a file or in the DNS. A lookup may block.
verify  Verifies a whole message with dkimpy, for the `dkim` command.
"""
