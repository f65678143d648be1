"""Who gets mail and who can log in. Nothing here knows of LMTP or IMAP sessions.

addresses  Says which accounts an envelope address may mean. No I/O.
directory  The UserDirectory protocol, through which all lookups go.
file       The directory that reads a passwd-file, and the editing of that file.
quota      Judges whether an account has room, before the message has arrived.
"""
