"""Make sure that the files in an account's home are that account's, and that they are all there.

The registry says what should exist, and the home's markers say what does. A known account that is
missing or replaced cannot be used at all. Files that the registry does not know can be read, so
that mail can be fetched from them, but are changed only once they have proved to be no copy.
"""

import secrets

from store import fs, header
from store.dbox.account import home_marker
from store.dbox.account.home_marker import HomeMarker
from store.dbox.volumes.home import HOME_ROLES, MOVE_OUT, Home
from store.dbox.volumes.registry import AccountEntry, Progress, ProgressSlot, Registered
from store.dbox.volumes.roots import ALT, DATA, INDEX
from store.errors import DamagedError, UnavailableError


class Identity:
    """One account, as this process has last verified it. Not safe between threads."""

    def __init__(self, home: Home) -> None:
        self._home = home
        self._registered: Registered | None = None
        self.progress_slot: ProgressSlot | None = None
        self.markers: dict[str, HomeMarker] = {}
        """The home's marker on each root, by role."""
        self._watched: dict[str, tuple[int, int] | None] = {}
        """The markers that refresh() looks at, by path, each with its inode and mtime."""
        self.is_claimed = False
        """Whether EntryEditor.claim() has succeeded since the last verify()."""
        self.id = b""
        """Empty if the account is new, or is of format version 1 and has lost its indexes."""
        self.progress = Progress()
        self.why_read_only: str | None = None
        """Why the files may be read, but not changed."""
        self.is_alt_part_missing = False
        """The account's other mail can then still be read by a command."""

    @property
    def entry(self) -> AccountEntry | None:
        """What the registry has for the account."""
        return self._registered.entry if self._registered else None

    @property
    def is_whole(self) -> bool:
        """Whether both copies of the header are sound, in the entry and in every marker."""
        entry_is_whole = not self._registered or self._registered.has_both_headers
        return entry_is_whole and all(marker.has_both_headers for marker in self.markers.values())

    @property
    def loss(self) -> str | None:
        """A description of the mail that is lost and that no index names any more, or None."""
        if not (self.entry and self.entry.lost):
            return None
        account = self._home.account
        return (
            f"up to {self.entry.lost} of its messages went missing when its files were deleted, "
            f"or put back from an older copy; run 'lmtp-deliver restore {account} DIR' "
            "if there is a backup, and for what stays missing see 'lmtp-deliver give-up --help'"
        )

    def verify(self) -> None:
        """Read the entry and the markers. Raises UnavailableError if a known account is amiss."""
        home = self._home
        self.close()
        self._registered = None
        self.progress_slot = None
        self.why_read_only = None
        self.is_claimed = False
        self.is_alt_part_missing = False
        try:
            registered = home.roots.registry.read(home.account)
        except DamagedError as error:
            problem = f"{home.account}: {error}; run 'lmtp-deliver check --repair'"
            raise UnavailableError(problem) from None
        self.markers = markers_of(home)
        if registered:
            home.place_indexes(INDEX if INDEX in registered.entry.parts else DATA)
            self._verify_known(registered.entry)
        else:
            home.find_indexes()
            self._recognise_unknown()
        self._registered = registered
        if registered:
            paths = home.roots.registry.paths(home.account)
            self.progress_slot = ProgressSlot(paths, registered.encoded)
        self.progress = registered.progress if registered else Progress()

    def refresh(self) -> None:
        """Do as verify(), but quickly while nothing has changed. Call close() afterwards."""
        progress = None
        if self.progress_slot and not self.why_read_only and self._watched_files_are_unchanged():
            progress = self.progress_slot.read()
        if progress is None:
            self.verify()
        else:
            self.progress = max(progress, self.progress)

    def close(self) -> None:
        """Close the entry's file, which may be replaced once the account lock is released."""
        if self.progress_slot:
            self.progress_slot.close()

    def _watched_files_are_unchanged(self) -> bool:
        watched = self._watched.items()
        return not watched or all(_signature(path) == before for path, before in watched)

    def _verify_known(self, entry: AccountEntry) -> None:
        """Raise unless each home that the entry lists is there, and is this account's."""
        home = self._home
        if entry.renaming:
            command = f"lmtp-deliver user rename {' '.join(entry.renaming)}"
            raise UnavailableError(f"{home.account} is being renamed; to finish, run '{command}'")
        expected = (entry.account, entry.id, home.roots.id)
        for role, marker in self.markers.items():
            if (marker.account, marker.id, marker.store) != expected:
                raise _replaced_error(home, role, marker)
        # A process that was started before the alt root was added does not know that root.
        parts = [role for role in entry.parts if role in home.roots.paths]
        for role in parts:
            if role not in self.markers or not fs.exists(f"{home.path_on(role)}/mailboxes"):
                if role != ALT:
                    home.roots.verify(reading=True)
                    raise UnavailableError(_missing_part_problem(home, role))
                self.why_read_only = _missing_part_problem(home, role)
                self.is_alt_part_missing = True
        self.id = entry.id
        # The part with the indexes needs no watching, since its logs are looked at all the time.
        others = (role for role in parts if role != home.index_role)
        paths = (f"{home.path_on(role)}/{home_marker.NAME}" for role in others)
        self._watched = {path: _signature(path) for path in paths}

    def _recognise_unknown(self) -> None:
        """Find the id of files that have no entry, and object if they are a copy or foreign."""
        home = self._home
        self.id = b""
        for role, marker in self.markers.items():
            self.id = marker.id
            if marker.account != home.account:
                self.why_read_only = _copy_problem(home, role, marker.account)
            elif marker.store != home.roots.id:
                self.why_read_only = _other_store_problem(home, role)
        if self.why_read_only or not home.has_files():
            return
        self.id = self.id or home_marker.id_of_unmarked(home.indexes) or b""
        if home.roots.is_upgraded:
            for other in home.roots.registry.entries():
                if other.id == self.id and other.account != home.account:
                    self.why_read_only = _copy_problem(home, home.index_role, other.account)

    def require_own(self) -> None:
        """Raise if the files are a copy, come from another store, or lack their alt part."""
        if self.why_read_only:
            raise UnavailableError(self.why_read_only)

    def require_writable(self) -> None:
        """Raise unless this store, at this path, may change the files."""
        self.require_own()
        home = self._home
        owners = {marker.owner for marker in self.markers.values()} - {home.roots.real_data}
        if not owners:
            return
        if path := home.first_link_out_of_the_store():
            raise UnavailableError(
                f"{home.account}: {path} leads to files of the store in {min(owners)}; if that "
                "store is no longer used, run 'lmtp-deliver attachments adopt'"
            )

    def require_present(self) -> None:
        """Raise UnavailableError if a volume or a part of the account is away, or is replaced."""
        self._home.roots.verify(reading=True)
        self.verify()
        if self.is_alt_part_missing:
            self.require_own()

    def require_own_file(self, path: str, fields: header.Fields) -> None:
        """Raise if a file's header names another account. Those of format version 1 name none."""
        if fields.get("account", self.id) != self.id:
            raise UnavailableError(
                f"{self._home.account}: {path} belongs to another account; move it out of the "
                "store, and put back any file that it has replaced"
            )

    @property
    def needs_rewriting(self) -> bool:
        """Whether the entry or a marker is partly damaged, lacks a copy, or names an old path."""
        assert self._registered
        here = self._home.roots.real_data
        has_moved = any(marker.owner != here for marker in self.markers.values())
        return has_moved or not self.is_whole or not self._registered.is_in_every_copy


def new_id() -> bytes:
    """Return a random id for a new account."""
    return secrets.token_bytes(home_marker.ID_SIZE)


def markers_of(home: Home) -> dict[str, HomeMarker]:
    """Return the markers that are in this account's place, by the role of their root."""
    roles = (role for role in HOME_ROLES if role in home.roots.paths)
    found = {role: home_marker.read(home.path_on(role)) for role in roles}
    return {role: marker for role, marker in found.items() if marker}


def register(home: Home, account_id: bytes, *, shares_links: bool) -> None:
    """Make files that are already there a known account. A part that is absent counts as lost."""
    account_id = account_id or new_id()
    present = home.present_roles()
    for role in present:
        home_marker.write(home, role, account_id)
    expected = {DATA, home.index_role}.union(present)
    parts = tuple(role for role in HOME_ROLES if role in expected)
    entry = AccountEntry(home.account, account_id, parts, shares_links)
    home.roots.registry.write(entry, Progress())


def _signature(path: str) -> tuple[int, int] | None:
    status = fs.stat(path)
    return (status.st_ino, status.st_mtime_ns) if status else None


def _missing_part_problem(home: Home, role: str) -> str:
    directory = home.path_on(role)
    if role in home.present_roles():
        return (
            f"{home.account}: a part of {directory} is missing; mount its volume or put it back, "
            "and then run 'lmtp-deliver check --repair'. If that part is gone for good, "
            "see 'lmtp-deliver give-up --help'"
        )
    return (
        f"{home.account}: {directory} is missing; mount its volume or put it back. "
        "If it is gone for good, see 'lmtp-deliver give-up --help'"
    )


def _replaced_error(home: Home, role: str, marker: HomeMarker) -> UnavailableError:
    whose = marker.account if marker.account != home.account else "another account of that name"
    return UnavailableError(
        f"{home.account}: {home.path_on(role)} holds the files of {whose}; "
        "put back those of this account before the next purge, and move these aside"
    )


def _copy_problem(home: Home, role: str, original: str) -> str:
    return (
        f"{home.account}: {home.path_on(role)} is a copy of, or a link to, the files of "
        f"{original}; if that account was moved here by hand, run "
        f"'lmtp-deliver user rename {original} {home.account}'. "
        f"Otherwise export what you want of it, and {MOVE_OUT}"
    )


def _other_store_problem(home: Home, role: str) -> str:
    command = "recount" if home.roots.options.bucket else "adopt"
    return (
        f"{home.account}: {home.path_on(role)} comes from another store; "
        f"if the user has moved here, run 'lmtp-deliver attachments {command}'. "
        f"Otherwise {MOVE_OUT}"
    )
