"""Match messages against the search criteria of the command line.

There is no full-text index: each test reads what it needs from the store, and lets the store's
errors through. IMAP SEARCH has its own matching, in lmtp_deliver.imap.
"""
