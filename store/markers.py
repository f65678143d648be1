"""The marker file of a root. A known root without its marker is a volume that is not mounted."""

from store import fs, header
from store.errors import UnavailableError

NAME = "lmtp-deliver.root"
MAGIC = b"LDRT"


def _read(root: str) -> tuple[header.Fields | None, int, bool]:
    try:
        with fs.File(f"{root}/{NAME}") as file:
            return header.decode_twin(MAGIC, file, file.path)
    except (FileNotFoundError, NotADirectoryError):
        return None, 0, False


def read(root: str) -> header.Fields | None:
    return _read(root)[0]


def is_whole(root: str) -> bool:
    return _read(root)[2]


def write(root: str, fields: header.Fields) -> None:
    """Twice, since everything below the root depends on it."""
    fs.replace(f"{root}/{NAME}", [header.encode(MAGIC, fields, header.VERSION) * 2])


def missing(root: str, role: str) -> UnavailableError:
    return UnavailableError(f"the {role} root {root} has no marker ({NAME}); mount its volume")
