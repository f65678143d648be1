"""Indexes: a snapshot of fixed-size rows, and a transaction log of what has changed since.

This package knows nothing of mail files, or of what a transaction means. It assumes that whoever
changes a log or a snapshot holds the account lock. Readers need no lock.

index      Loads an index from its files, keeps it current, and rotates the files.
log        The append-only transaction log.
snapshot   The main index file, which is never changed in place.
table      The rows of a snapshot, overlaid with the changes in memory.
cache      Decides which fields of a mailbox's messages are cached.
cachefile  The format of the cache file.
"""
