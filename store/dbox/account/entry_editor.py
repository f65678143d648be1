"""Change an account's entry in the registry, and its markers. The account lock gives the editor."""

from dataclasses import replace
from typing import Any

from store.dbox.account import home_marker
from store.dbox.account.identity import Identity, register
from store.dbox.volumes.home import Home
from store.dbox.volumes.mounts import require_mounted
from store.dbox.volumes.registry import AccountEntry, Progress


class EntryEditor:
    """May be used only while the account lock that gave it is held."""

    def __init__(self, home: Home, identity: Identity) -> None:
        self._home = home
        self._identity = identity

    @property
    def current(self) -> AccountEntry:
        """The entry as it is now. The account must have been claimed."""
        entry = self._identity.entry
        assert entry
        return entry

    def claim(self) -> None:
        """Make sure that the files are ours to change, and bring entry and markers up to date."""
        identity = self._identity
        if identity.is_claimed:
            return
        identity.require_writable()
        if not identity.entry:
            # Nobody has counted the references of a home that was never marked.
            register(self._home, identity.id, shares_links=not identity.markers)
            identity.verify()
        elif identity.needs_rewriting:
            for role in identity.markers:
                home_marker.write(self._home, role, identity.id)
            self.update()
        identity.is_claimed = True

    def update(self, **changes: Any) -> None:
        """Write the entry anew, durably, with these fields changed."""
        self._home.roots.registry.write(replace(self.current, **changes), self._identity.progress)
        self._identity.verify()

    def add_part(self, role: str) -> None:
        """Give the account a home on one more root, unless it has one there."""
        if role not in self.current.parts:
            require_mounted(self._home, role)
            home_marker.write(self._home, role, self._identity.id)
            self.update(parts=(*self.current.parts, role))

    def note_progress(self, progress: Progress) -> None:
        """Record how far the map log has got. It must be durable up to there."""
        slot = self._identity.progress_slot
        assert slot
        self._identity.progress = progress
        slot.write(progress)
