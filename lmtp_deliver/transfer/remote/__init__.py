"""Read an account on another IMAP server, through IMAPClient. Nothing there is changed.

address     The URL of a server.
connection  Log in safely, and connect again when the connection is lost.
listing     Send LIST, and read its responses.
folders     Give each folder a mailbox here.
fetching    Send FETCH, and read its responses.
messages    List a folder's messages, and fetch them in bounded memory.
"""
