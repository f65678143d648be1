"""Read an account on another IMAP server, through IMAPClient. Nothing there is changed.

address     The URL of a server.
connection  Log in safely, and connect again when the connection is lost.
folders     List the folders, and give each a mailbox here.
fetching    Send FETCH, and read its responses.
messages    List a folder's messages, and fetch them in bounded memory.
"""
