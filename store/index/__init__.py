"""Indexes: a snapshot of fixed-size rows, and a transaction log of what has changed since."""
