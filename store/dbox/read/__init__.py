"""Read messages, their cached header fields, and what has changed in a mailbox.

No lock is taken that another process could hold. A read gives the right bytes, or raises
DamagedError with the name of the message.
"""
