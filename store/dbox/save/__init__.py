"""Take a message from incoming bytes to a committed UID. Read the modules in this order:

incoming.py        spools and parses the message while it arrives
batch.py           takes finished messages through the next two steps, and hands out the results
prepare.py         links the attachments, checks the round trip, and builds each copy's record
commit.py          appends the records, and logs the transactions, with a sync after each

clone.py stores a message again that is in a store already, for copies, backups and restores.
"""
