"""Make a real process's disk fail or stall, for as long as a test wants."""

import errno
import time
from pathlib import Path

from store import fs


class Fault:
    """Give `prelude` to a Cli or a Server. The fault is then on inside each `with` block.

    It hits `method` of fs.File, on paths that contain `where`. `kind` is the name of an errno,
    "bug" or "stall".
    """

    def __init__(self, directory, kind, method="write", where=""):
        self._switch = Path(directory, f"fault-{kind}-{method}")
        arguments = (str(self._switch), kind, method, where)
        self.prelude = f"from tests.support.faults import plant; plant{arguments!r}"

    def was_hit(self):
        return self._switch.with_suffix(".hit").exists()

    def __enter__(self):
        self._switch.touch()
        return self

    def __exit__(self, *_):
        self._switch.unlink()


def plant(switch, kind, method, where):
    original, switch = getattr(fs.File, method), Path(switch)

    def faulty(file, *arguments):
        while where in file.path and switch.exists():
            switch.with_suffix(".hit").touch()
            if kind == "bug":
                raise ZeroDivisionError("planted")
            if kind != "stall":
                raise OSError(getattr(errno, kind), "planted", file.path)
            time.sleep(0.01)
        return original(file, *arguments)

    setattr(fs.File, method, faulty)
