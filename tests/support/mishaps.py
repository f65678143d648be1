"""Accidents that can happen to any file or directory, and what it means to undo each.

An accident never destroys anything at once: the original is set aside, and whatever takes its
place is the *stand-in*. An accident that is not undone leaves the original aside for good.
"""

import os
import re
import shutil

from tests.support.site import copy

_EXPENDABLE = re.compile(r".*\.lock|maintenance|roots|lease\.\d+|reserve|index\.(cache|recent)")


def files_below(path):
    """The bytes of each file at or below a path, by its path. No symbolic link is followed."""
    if path.is_symlink() or not path.exists():
        return {}
    if path.is_file():
        return {path: path.read_bytes()}
    return {name: data for each in path.iterdir() for name, data in files_below(each).items()}


def _remove(path):
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def _merge(source, target):
    """Move files back as `mv --no-clobber` would: one that was made meanwhile stays."""
    if not os.path.lexists(target):
        target.parent.mkdir(parents=True, exist_ok=True)
        source.rename(target)
    elif source.is_dir():
        for each in list(source.iterdir()):
            _merge(each, target / each.name)


class Accident:
    """`aside` is an unused path outside every root. `source` is what gets copied or linked to."""

    words = ""
    can_be_for_good = False

    def __init__(self, path, aside, source=None):
        self.path = path
        self.aside = aside
        self.source = source

    def strike(self):
        raise NotImplementedError

    def undo(self):
        raise NotImplementedError

    def can_be_undone(self):
        return True

    def accept(self):
        """The administrator finds that the original is gone for good."""


class Hidden(Accident):
    words = "{path} disappears"
    can_be_for_good = True

    def strike(self):
        self.path.rename(self.aside)

    def undo(self):
        _merge(self.aside, self.path)


class Emptied(Hidden):
    words = "{path} is replaced by an empty directory"

    def strike(self):
        super().strike()
        self.path.mkdir()


class Unmounted(Emptied):
    """Nothing is merged: the volume hides whatever was written below its mount point."""

    words = "{path} becomes an empty mount point"

    def undo(self):
        _remove(self.path)
        super().undo()


class _Replaced(Accident):
    can_be_for_good = True

    def strike(self):
        self.path.rename(self.aside)
        self.make_stand_in()
        self._stand_in = files_below(self.path)

    def make_stand_in(self):
        copy(self.source, self.path)

    def _written_since(self):
        now = files_below(self.path)
        changed = (path for path in now if now[path] != self._stand_in.get(path))
        return [path for path in changed if not _EXPENDABLE.fullmatch(path.name)]

    def can_be_undone(self):
        """Not if the store has written to a file that the original would overwrite."""
        for path in self._written_since():
            original = self.aside / path.relative_to(self.path)
            if path in self._stand_in or original.exists():
                return False
        return True

    def undo(self):
        """The original returns, and files that were made meanwhile stay."""
        for path in self._written_since():
            _merge(path, self.aside / path.relative_to(self.path))
        _remove(self.path)
        _merge(self.aside, self.path)


class RolledBack(_Replaced):
    words = "{path} is put back from {source}"


class Overwritten(_Replaced):
    """By the same file or directory of another account."""

    words = "{path} is replaced by a copy of {source}"

    def accept(self):
        """What is plainly another account's is moved out of the store, as the docs say."""
        if self.can_be_undone():
            _remove(self.path)


class HardLinkedOver(Overwritten):
    words = "{path} is replaced by hard links to {source}"

    def make_stand_in(self):
        copy(self.source, self.path, "-al")
        self._inodes = {path.stat().st_ino for path in files_below(self.path)}

    def _written_since(self):
        """A linked file also changes whenever its rightful owner gets mail."""
        written = super()._written_since()
        return [path for path in written if path.stat().st_ino not in self._inodes]


class SymlinkedOver(Overwritten):
    words = "{path} is replaced by a symbolic link to {source}"

    def make_stand_in(self):
        self.path.symlink_to(self.source)


class Relocated(Accident):
    words = "{path} is moved away, and a symbolic link is left in its place"

    def strike(self):
        self.path.rename(self.aside)
        self.path.symlink_to(self.aside)

    def undo(self):
        if self.path.is_symlink():  # otherwise the store has replaced or removed the file
            self.path.unlink()
            self.aside.rename(self.path)


class CopiedBeside(Accident):
    words = "{path} is copied to {path}.copy"

    @property
    def twin(self):
        return self.path.with_name(f"{self.path.name}.copy")

    def strike(self):
        copy(self.path, self.twin)

    def undo(self):
        _remove(self.twin)


class HardLinkedBeside(CopiedBeside):
    words = "{path} is copied to {path}.copy with hard links"

    def strike(self):
        copy(self.path, self.twin, "-al")


class SymlinkedBeside(CopiedBeside):
    words = "{path} gets a symbolic link beside it, {path}.copy"

    def strike(self):
        self.twin.symlink_to(self.path)


class Unreadable(Accident):
    words = "{path} becomes unreadable"

    def strike(self):
        # Through a descriptor, the mode is given back even if the file has other names by then.
        self._mode = self.path.stat().st_mode
        self._descriptor = os.open(self.path, os.O_RDONLY)
        os.fchmod(self._descriptor, 0)

    def undo(self):
        os.fchmod(self._descriptor, self._mode)
        os.close(self._descriptor)
