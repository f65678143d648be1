"""The file that says whose a home is. An account has one on each root where it has files.

It lies in `storage/`, so it goes wherever the mail files and the map go.
"""

from contextlib import suppress
from typing import NamedTuple

from store import fs, header, names
from store.dbox.account.map_index import MapIndex
from store.dbox.volumes.home import INBOX_NUMBER, Home, folder_directory
from store.errors import DamagedError
from store.index.log import Log

NAME = "storage/lmtp-deliver.account"
MAGIC = b"LDHM"
ID_SIZE = 8
_MAX_FILE_SIZE = 1 << 16


class HomeMarker(NamedTuple):
    """Whose a home is, as its marker says."""

    account: str
    id: bytes
    """The account's id, which tells it from another account of the same name."""
    store: bytes
    """The store's id."""
    owner: str
    """The real path of the data root, which tells a store from a copy of it."""
    has_both_headers: bool = True
    """The file holds its header twice. This is false if one of the two is damaged."""


def read(directory: str) -> HomeMarker | None:
    """Return the marker of the home in this directory, or None if it is missing or all damaged."""
    path = f"{directory}/{NAME}"
    try:
        with fs.File(path) as file:
            content = header.InMemory(file.read(0, _MAX_FILE_SIZE))
        fields, _, has_both_headers = header.decode_duplicated(MAGIC, content, path)
    except (FileNotFoundError, NotADirectoryError, DamagedError):
        return None
    return HomeMarker(
        account=fields["account"],
        id=fields["id"],
        store=fields["store"],
        owner=fields["owner"],
        has_both_headers=has_both_headers,
    )


def write(home: Home, role: str, account_id: bytes) -> None:
    """Mark the home on one root as this account's, and create its directories if need be."""
    home.make_directory(role, "mailboxes")
    fs.make_directories(home.path_on(role), "storage")  # The home itself is durable by now.
    fields = {
        "account": home.account,
        "id": account_id,
        "store": home.roots.id,
        "owner": home.roots.real_data,
    }
    fs.replace(f"{home.path_on(role)}/{NAME}", [header.encode(MAGIC, fields) * 2])


def id_of_unmarked(directory: str) -> bytes | None:
    """Return the id of a home of format version 1, which has no marker, or None if it is lost.

    That id is the start of INBOX's GUID. A copy of such a home has the same one, and so has its
    backup.
    """
    with suppress(DamagedError):
        index = MapIndex(f"{directory}/storage/map.index", writable=False)
        if inbox := index.named.get(names.INBOX):
            return inbox.guid[:ID_SIZE]
    with suppress(DamagedError, FileNotFoundError):
        inbox_log = Log(f"{directory}/{folder_directory(INBOX_NUMBER)}/index.log")
        guid: bytes = inbox_log.fields["id"]
        return guid[:ID_SIZE]
    return None
