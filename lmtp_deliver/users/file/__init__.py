"""The users file, in Dovecot's passwd-file format.

Other programs may change the file at any time, even in place.

    passwd  Parses and writes lines. No I/O.
    lookup  Finds users for the service, and reads the file again when it has changed.
    edit    Changes the file for the `user` commands, atomically.
    backup  Keeps copies of the file in a backup, and restores one.
"""
