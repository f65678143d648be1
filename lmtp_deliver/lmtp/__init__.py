"""LMTP (RFC 2033), as an aiosmtpd subclass and its handler."""
