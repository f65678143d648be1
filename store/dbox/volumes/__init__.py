"""Where a store's files are, and whether their volumes are mounted and have room.

Nothing here reads an index or a mail file. What is absent is taken for missing, never for deleted.

roots.py           an open store's roots, and the locks that span all accounts
init_roots.py      creates the roots, and writes their markers
home.py            the paths of one account's files
find_homes.py      finds all homes that are on disk
registry.py        records which accounts should be there
mounts.py          keeps new homes out of the mount point of a volume that is away
reserve.py         sets space aside for purging a full disk
"""
