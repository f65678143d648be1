"""Keep count of mail that is known to be lost, although no index names it any more.

The count is in the account's entry, and is an upper bound. While it is above zero, `check` fails
and the sweep releases nothing. Only a restore or a give-up brings it down.
"""

from dataclasses import replace

from store import fs
from store.dbox.account import home_marker, index_copy
from store.dbox.account.entry_editor import EntryEditor
from store.dbox.account.note import NoteKind
from store.dbox.account.open_account import OpenAccount
from store.dbox.mailbox import expunge_notes
from store.dbox.maintenance.copied_homes import find_copies
from store.dbox.volumes.home import Home
from store.dbox.volumes.mounts import require_mounted
from store.dbox.volumes.registry import Registered


def note_missing(entry: EntryEditor, messages: int) -> None:
    """Record that up to this many messages are missing."""
    if messages > entry.current.lost:
        entry.update(lost=messages, lost_size=0)
    elif messages:
        entry.update()  # Whoever recorded the loss may have been killed before its sync.


def forget_missing(entry: EntryEditor) -> int:
    """Stop counting any messages as missing. Return how many they were."""
    lost = entry.current.lost
    if lost:
        entry.update(lost=0, lost_size=0)
    return lost


def restart_if_deleted(home: Home) -> None:
    """Give an empty home to an account whose home has evidently been removed from its volume.

    All the mail that it had counts as lost from then on. The caller has the maintenance lock, and
    rebuilds the indexes afterwards. After a crash, the next call does the rest.
    """
    registered = home.roots.registry.read(home.account)
    if not registered or registered.entry.renaming or not _is_deleted(home, registered):
        return
    entry = registered.entry
    progress = registered.progress
    if any(copy.original == entry.id for copy in find_copies(home.roots)):
        return  # The home was only moved by hand, and a rename brings all of it back.
    for role in entry.parts:
        require_mounted(home, role)
    if progress.messages:
        # The size is kept only while the count is exact, which it is not after an earlier loss.
        size = 0 if entry.lost else progress.size
        entry = replace(entry, lost=entry.lost + progress.messages, lost_size=size)
        # The higher `seq` makes this count, even if a crash leaves the entry's second copy behind.
        emptied = progress._replace(seq=progress.seq + 1, messages=0, size=0)
        home.roots.registry.write(entry, emptied)
    for role in entry.parts:
        home_marker.write(home, role, entry.id)


def _is_deleted(home: Home, registered: Registered) -> bool:
    if not any(fs.stat(directory, follow=False) for directory in home.all_paths()):
        return True
    # An empty directory may be a mount point, unless an interrupted restart has made it.
    was_begun = registered.entry.lost > 0 and registered.progress.messages == 0
    return was_begun and not home.has_files()


def subtract_restored(account: OpenAccount) -> int:
    """Lower the count by what restores have brought back. Return how many may still be missing.

    Each restored message has a note from its own transaction, so a crash loses no part of the sum.
    """
    with account.locked() as indexes:
        entry = indexes.entry.current
    if not entry.lost:
        return 0
    notes = [
        note
        for note in expunge_notes.read_notes(account)
        if note.kind == NoteKind.RESTORED and note.seq > entry.restores_counted
    ]
    if not notes:
        return entry.lost
    guids = [message.guid for note in notes for message in note.messages]
    if entry.lost_size:
        lost, lost_size = _after_deleted_home(account, entry.lost, entry.lost_size, guids)
    else:
        lost = max(entry.lost - len(set(guids)), 0)
        lost_size = 0
    with account.locked() as indexes:
        indexes.entry.update(lost=lost, lost_size=lost_size, restores_counted=notes[-1].seq)
    return lost


def _after_deleted_home(
    account: OpenAccount, lost: int, lost_size: int, guids: list[bytes]
) -> tuple[int, int]:
    """Return the count and the size that are still lost, now that these copies are back."""
    mailboxes = index_copy.take(account).mailboxes
    sizes = {row.guid: row.size for mailbox in mailboxes for row, _ in mailbox.entries}
    size = sum(sizes.get(guid, 0) for guid in guids)
    if len(guids) == lost and size == lost_size:
        return 0, 0
    if len(guids) < lost and size < lost_size:
        return lost - len(guids), lost_size - size
    # Some of the restored messages had been expunged since the backup, and so were not among the
    # lost ones. Any number of the lost ones may then be newer than the backup.
    return lost, lost_size
