"""This store's membership of a shared attachment store, and its access to the ledger.

The bucket has a marker with the salt, and an *entry* for each node, so both outlive the ledger.
A node writes the ledger's epoch and run into its entry before it adds any reference under them.
If the node moves to another ledger, the users of the old one can thus see that it has left.

The node's own marker, its *membership*, is written last when it joins. From then on, a bucket
without a marker is taken to be unreachable, and never to be a new one.

Two copies of a store would drop each other's references. A copy at another path is refused by that
path. To catch a copy at the same path, the entry names the last *boot*: the machine's boot id, with
the data root's inode. The membership lists the node's recent boots. A copy that finds a boot in the
entry which it does not know is refused, and turns collection off.
"""

import secrets
import socket
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial
from typing import NamedTuple, TypeVar

from store import fs, header, markers
from store.attachments.objects.bucket import Bucket
from store.attachments.objects.database import Connection, Database
from store.attachments.objects.ledger import Ledger, State, lock_out_joiners
from store.attachments.objects.names import MEMBERSHIP, NODES
from store.errors import DamagedError, UnavailableError
from store.header import Fields
from store.options import Options

T = TypeVar("T")
_BOOT_ID_PATH = "/proc/sys/kernel/random/boot_id"
_BOOT_ID_LENGTH = 36
_BOOTS_KEPT = 8


class _Registered(NamedTuple):
    """What a node has seen while it registered in the ledger."""

    marker: Fields
    state: State
    entry: Fields | None


class _DetachedError(UnavailableError):
    """The ledger is not as this process last saw it."""


def this_boot() -> str:
    """Return the kernel's boot id, or "". It is the same in all containers of a machine."""
    with suppress(OSError), fs.File(_BOOT_ID_PATH) as file:
        return file.read(0, _BOOT_ID_LENGTH).decode()
    return ""


class Node:
    """This store as a user of the bucket and the ledger. It joins them when it first needs to."""

    def __init__(self, url: str, data: str, store_id: bytes, options: Options) -> None:
        self.id = store_id
        self.bucket = Bucket(url, options.attachments_timeout)
        self._data_root = data
        self._options = options
        self._owner = fs.real_path(data).encode(errors="surrogateescape")
        status = fs.stat(data)
        root_inode = (status.st_dev, status.st_ino) if status else None
        self._boot = f"{this_boot()} {root_inode}"
        self._membership: Fields | None = None
        self._entry: Fields | None = None
        """Our entry in the bucket, as this process last saw it."""

    @cached_property
    def database(self) -> Database:
        """Return the ledger's database. Raise UnavailableError if none is configured."""
        url = self._options.attachments_ledger
        if not url:
            raise UnavailableError(f"{self.bucket.url} needs its ledger; set attachments.ledger")
        return Database(url, self._options.attachments_timeout)

    @property
    def membership(self) -> Fields | None:
        """Return the fields of the node's own marker, or None if it has not joined."""
        self._membership = self._membership or markers.read(f"{self._data_root}/{MEMBERSHIP}")
        return self._membership

    def joined(self) -> Fields:
        """Return the fields of the node's own marker, after joining if need be."""
        if not self.membership:
            self.attach()
        assert self._membership
        return self._membership

    def _read(self, key: str) -> Fields | None:
        found = self.bucket.get(key)
        if not found:
            return None
        data, _size = found
        fields, _, _ = header.decode_duplicated(markers.MAGIC, header.InMemory(data), key)
        return fields

    def _write(self, key: str, fields: Fields) -> None:
        self.bucket.put(key, header.encode(markers.MAGIC, fields) * 2)

    def marker(self) -> Fields | None:
        """Return the bucket's marker. Once we have joined, raise if it is missing or another."""
        membership = self.membership
        marker = self._read(markers.NAME)
        if not membership:
            return marker
        if not marker:
            raise UnavailableError(
                f"{self.bucket.url} has no {markers.NAME}; check the endpoint and the bucket"
            )
        if marker["id"] != membership["id"]:
            raise UnavailableError(
                f"{self.bucket.url} is not the attachment store that this store uses, "
                f"{membership['url']}"
            )
        return marker

    def entry(self, name: str) -> Fields | None:
        """Return the entry of the node with this id in hex: None if missing, empty if damaged."""
        try:
            return self._read(NODES + name)
        except DamagedError:
            return {}

    def objection(self, entry: Fields | None) -> str | None:
        """Return why this copy of the store may not act as the node with this entry, or None."""
        membership = markers.read(f"{self._data_root}/{MEMBERSHIP}")  # It may have changed on disk.
        if self._membership and not membership:
            reason = "has left since this process started"
        elif membership and entry is None:
            reason = "has been retired"
        elif membership and not entry:
            reason = "has a damaged entry"
        elif entry and entry["owner"] != self._owner:
            reason = f"belongs to {entry['owner'].decode(errors='replace')}"
        elif membership and entry and entry["boot"] not in membership["boots"]:
            reason = f"has been used by another copy of this store, on {entry['host']}"
        else:
            return None
        advice = "if no other copy is in use, run 'lmtp-deliver attachments adopt'"
        return f"node {self.id.hex()} of {self.bucket.url} {reason}; {advice}"

    def attach(self, *, adopt: bool = False) -> None:
        """Join the bucket, or catch up with the ledger. Every step may be repeated after a crash.

        With `adopt`, this copy of the store becomes the node despite any objection.
        """
        # Try the bucket first, so that no lock in the ledger is held while we find it unreachable.
        self.marker()
        registered = self.database.transaction(partial(self._register, adopt))
        if isinstance(registered, str):
            raise UnavailableError(registered)
        entry: Fields = {
            "owner": self._owner,
            "host": socket.gethostname(),
            "boot": self._boot,
            "epoch": registered.state.epoch,
            "run": registered.state.run,
        }
        if registered.entry != entry:
            self._write(NODES + self.id.hex(), entry)
        if not self.membership:
            self._write_membership(registered.marker)
        self._entry = entry

    def _write_membership(self, marker: Fields) -> None:
        """Bring the node's own marker up to date, with this boot as the latest."""
        directory = f"{self._data_root}/{MEMBERSHIP}"
        old = markers.read(directory)
        earlier_boots = [boot for boot in old["boots"] if boot != self._boot] if old else []
        boots = earlier_boots[-_BOOTS_KEPT:]
        boots.append(self._boot)
        new = {
            "role": "bucket",
            "id": marker["id"],
            "salt": marker["salt"],
            "url": self.bucket.url,
            "boots": tuple(boots),
        }
        if new != old:
            fs.make_directories(self._data_root, MEMBERSHIP)
            markers.write(directory, new)
        self._membership = new

    def _register(self, adopt: bool, connection: Connection) -> _Registered | str:
        """Write our row in the ledger, or return the objection to that.

        An objection is returned and not raised, so that the transaction still commits.
        """
        lock_out_joiners(connection)
        is_member = bool(self.membership)
        marker = self.marker() or self._new_marker()
        entry = self.entry(self.id.hex())
        is_new = entry is None and not is_member
        ledger = Ledger(connection, marker["id"], self.id)
        if not ledger.state():
            ledger.begin_epoch()

        objection = None if adopt or is_new else self.objection(entry)
        if objection:
            if entry and entry["owner"] == self._owner:
                # The other copy may be the wrong one, so collection stops until a recount.
                ledger.require_recount(on_request=True)
            return objection

        if is_member:
            # The boot must be in our marker before the entry names it, or after a crash we would
            # take ourselves for another copy.
            self._write_membership(marker)
        ledger.register(self._owner, self._boot)
        state = ledger.state()
        assert state
        if is_new:  # Only a new node has nothing to count.
            ledger.note_counted(state)
        elif adopt or not entry or entry["epoch"] != state.epoch:
            ledger.require_recount(on_request=True)
        elif entry["run"] != state.run:
            ledger.require_recount(on_request=False)
        return _Registered(marker, state, entry)

    def _new_marker(self) -> Fields:
        if next(self.bucket.pages(NODES)):
            raise UnavailableError(f"{self.bucket.url} is in use, but has lost {markers.NAME}")
        marker = {"role": "bucket", "id": secrets.token_bytes(16), "salt": secrets.token_bytes(32)}
        self._write(markers.NAME, marker)
        return marker

    def ledger(self, connection: Connection, node: bytes | None = None) -> Ledger:
        """Return the ledger on a connection, for this node or for the one with the id `node`."""
        return Ledger(connection, self.joined()["id"], node or self.id)

    def look(self, work: Callable[[Ledger], T]) -> T:
        """Run `work` in one transaction, without checking the ledger's state or our place in it."""
        self.joined()
        return self.database.transaction(lambda connection: work(self.ledger(connection)))

    def change(self, work: Callable[[Ledger, State], T], *, node: bytes | None = None) -> T:
        """Run `work` in one transaction, after checking that we may change the ledger.

        Our entry in the bucket must name the ledger's epoch and run, and our row must name this
        copy of the store. If not, we attach again first. With `node`, `work` acts for that node.
        """

        def checked(connection: Connection) -> T:
            state = self.ledger(connection).state()
            if not (state and self._is_attached(state)):
                raise _DetachedError("the ledger is being replaced; try again later")
            return work(self.ledger(connection, node), state)

        if self._entry:
            try:
                return self.database.transaction(checked)
            except _DetachedError:
                pass
        self.attach()
        return self.database.transaction(checked)

    def _is_attached(self, state: State) -> bool:
        entry = self._entry or {}
        membership = self._membership or {}
        return (
            state.epoch == entry.get("epoch")
            and state.run == entry.get("run")
            and state.owner == self._owner
            and state.boot in membership.get("boots", ())
        )

    def change_as_of(
        self, before: State, work: Callable[[Ledger], T], node: bytes | None = None
    ) -> T:
        """Run `work` as change() does, but raise if the epoch or run differs from `before`.

        This is for a step that rests on what was read from the ledger earlier.
        """

        def checked(ledger: Ledger, state: State) -> T:
            if (state.epoch, state.run) != (before.epoch, before.run):
                raise UnavailableError("the ledger was restarted or replaced meanwhile; try again")
            return work(ledger)

        return self.change(checked, node=node)

    def state(self) -> State:
        """Return the ledger's state, after joining or catching up if need be."""
        return self.change(lambda _, state: state)

    def leave(self) -> None:
        """Remove the node's own marker. This is the last step of recount.leave()."""
        fs.unlink(f"{self._data_root}/{MEMBERSHIP}/{markers.NAME}")
        self._membership = None
        self._entry = None

    def close(self) -> None:
        """Close the connections to the ledger, if there are any."""
        if "database" in vars(self):  # Reading the cached property would create the database.
            self.database.close()
