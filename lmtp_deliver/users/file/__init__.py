"""The users file, in Dovecot's passwd-file format."""
