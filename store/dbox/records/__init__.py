"""The format of one stored message. docs/reference/formats.md gives the bytes.

Nothing here opens a file or knows of accounts: the caller passes a Source to read from.

record.py          encodes, decodes and scans for records
assembly.py        puts a message together from its record and its attachments
dictionary.py      the zstd dictionary that the records of a compacted file share
"""
