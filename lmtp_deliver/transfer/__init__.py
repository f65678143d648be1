"""Move mail in and out as Maildir, mbox or .eml files, through the public face of the store."""
