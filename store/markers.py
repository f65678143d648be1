"""The marker file of a root. A known root without its marker is a volume that is not mounted."""

from store import fs, header
from store.errors import UnavailableError

NAME = "lmtp-deliver.root"
MAGIC = b"LDRT"


def _read(root: str) -> tuple[header.Fields | None, bool]:
    try:
        with fs.File(f"{root}/{NAME}") as file:
            fields, _, has_both_copies = header.decode_duplicated(MAGIC, file, file.path)
    except (FileNotFoundError, NotADirectoryError):
        return None, False
    return fields, has_both_copies


def read(root: str) -> header.Fields | None:
    """Return the fields of a root's marker, or None if the root has no marker."""
    fields, _ = _read(root)
    return fields


def is_whole(root: str) -> bool:
    """Return whether a root has a marker in which both copies of the fields are intact."""
    _, has_both_copies = _read(root)
    return has_both_copies


def write(root: str, fields: header.Fields) -> None:
    """Write a root's marker durably. It holds the fields twice, since all below depends on them."""
    fs.replace(f"{root}/{NAME}", [header.encode(MAGIC, fields, header.VERSION) * 2])


def missing(root: str, role: str) -> UnavailableError:
    """Return the error to raise for a known root that has no marker."""
    return UnavailableError(f"the {role} root {root} has no marker ({NAME}); mount its volume")
