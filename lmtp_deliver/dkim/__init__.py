"""Find DKIM keys, and verify whole messages."""
