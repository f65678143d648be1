"""MIME and DKIM without I/O: bytes go in, and offsets, events and hashes come out.

Nothing is assumed of the input. Malformed mail is never an error, and no result depends on how
the input is divided into chunks.

part        Parses one header block: its type, encoding, file name and boundary.
scanner     Finds the MIME parts of a message that streams by.
base64run   Decodes base64 as far as encoding it again gives the same bytes.
splitter    Chooses the ranges of a message that are stored as attachments.
lines       Counts line endings.
structure   Builds the tree of parts that IMAP's BODYSTRUCTURE needs.
bodyhash    Computes DKIM body hashes.
signatures  Parses and verifies DKIM signatures.
"""
