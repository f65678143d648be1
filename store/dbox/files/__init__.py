"""Write records to an account's m.* and u.* files, and find them there again.

Bytes that are written here mean nothing until a transaction names them. writer.py has the steps
that mdbox.py and sdbox.py have in common.
"""
