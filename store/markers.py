"""The marker file of a root. A known root without its marker is a volume that is not mounted."""

from store import fs, header
from store.errors import UnavailableError

NAME = "lmtp-deliver.root"
MAGIC = b"LDRT"


def read(root: str) -> header.Fields | None:
    try:
        with fs.File(f"{root}/{NAME}") as file:
            return header.decode(MAGIC, file, file.path)[0]
    except (FileNotFoundError, NotADirectoryError):
        return None


def write(root: str, fields: header.Fields) -> None:
    fs.replace(f"{root}/{NAME}", [header.encode(MAGIC, fields)])


def missing(root: str, role: str) -> UnavailableError:
    return UnavailableError(f"the {role} root {root} has no marker ({NAME}); mount its volume")
