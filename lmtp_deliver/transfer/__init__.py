"""Import and export mail as Maildir, mbox or .eml files, through the store's public API.

Messages are streamed, and never held whole in memory. A run may be interrupted anywhere and
repeated. A bad message or folder is reported and skipped. docs/reference/import-export.md describes
the formats.

site      Find the users to import.
sources   Find a user's folders among files.
layouts   Tell what each file and directory is.
remote/   Find them on an IMAP server.
importer  Go through those folders, and copy what is new.
matching  Tell what is new, by the history or else by the bytes.
history   What earlier runs have copied.
saving    Save messages in the store, under their own UIDs if possible.
mirror    Follow the source's flags and removals.
flags     Which flags can be stored.
verify, dry_run
          Compare the two sides, and change nothing.
exporter  Write all of an account's mailboxes in one format.
maildir, mbox, eml
          Read and write one format each.
thunderbird
          Find the accounts in a profile.
emlx      Read Apple Mail's messages.
framing   Where each message of an mbox begins.
dovecot, courier
          The files that those servers keep in a Maildir.
takeout, header_flags
          The labels and flags that programs note in a header.
compressed
          Unpack files, and refuse encrypted ones.
scripts   The Sieve scripts that go with a Maildir.
quoting   The ">From " quoting of mboxrd.
names     Turn mailbox names into file names, and back.
reading, writing
          File access that the formats share.
model     The messages, folders and sources that the formats hand to the importer.
report    Count what a run has done, and tell the user of problems.
"""
