"""One account's indexes, locks and transactions. Nothing here reads or writes a mail file.

The *map* says where each stored message is, and lists the account's files and mailboxes. Each
mailbox has an index of its own, with UIDs and flags. Start at open_account.py: its reading() and
locked() give the handles through which all other code reaches the indexes.
"""
