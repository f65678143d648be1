"""What a mail client can change: copy, move, expunge, flags, and the mailboxes themselves.

Each change is one transaction, so it is atomic, and durable when the function returns. Nothing
here removes a mail file or releases an attachment: that is left to maintenance/.
"""
