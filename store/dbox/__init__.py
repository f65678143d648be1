"""Accounts on disk: records in m.* and u.* files, and the transactions that place them."""
