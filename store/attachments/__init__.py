"""Single-instance storage for the large parts of messages.

Each distinct content is stored once, as a *blob*. A stored message has a *reference* of its own to
each of its blobs, and its record names that reference by a string, the *link*.

This package knows nothing of accounts or records. Whoever adds references must hold a lease until
a transaction names them, or the sweep or a recount could take them for unused.

backends  The interface that the rest of the store uses.
blob      The format of a blob.
links     The local backend, in which a reference is a hard link.
fanout    The local backend's directories, and which store owns the volumes among them.
heal      Repairs missing and damaged hard links.
objects/  The shared backend, in S3 and PostgreSQL.
"""
