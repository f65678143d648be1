"""MIME and DKIM without I/O: bytes in, events out."""
