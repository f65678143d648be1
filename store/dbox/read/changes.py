"""What has changed in a mailbox since a modification sequence."""

from collections.abc import Iterable, Sequence
from itertools import pairwise

from store.dbox.account.mailbox_index import BoxOp, MailboxIndex, MailboxRow
from store.dbox.account.map_index import Operation
from store.dbox.account.uidset import UidSet, merged
from store.errors import DamagedError


def since(box: MailboxIndex, modseq: int) -> tuple[list[MailboxRow], list[tuple[int, int]]]:
    """The rows that are new or have new flags, and the ranges of UIDs that were expunged.

    Further back than the logs go, every UID that is gone counts as expunged (RFC 7162 3.2.6).
    """
    if box.log.damage:  # what is lost would pass for expunged, and a client would drop its copy
        raise DamagedError(f"{box.log.damage}; run 'lmtp-deliver check --repair'")
    if modseq > box.seq:  # the store has been put back to an earlier state
        return _from_rows(box, 0)
    try:
        transactions = _transactions(box, modseq)
    except (DamagedError, FileNotFoundError):
        return _from_rows(box, modseq)
    touched: set[int] = set()
    expunged: set[int] = set()
    for seq, operations in transactions:
        for kind, subject, *_ in operations if seq > modseq else ():
            if kind == BoxOp.APPEND:
                touched.add(subject)
            elif kind in (BoxOp.FLAGS, BoxOp.EXPUNGE):
                (touched if kind == BoxOp.FLAGS else expunged).update(subject)
    return _rows(box, touched), merged((uid, uid) for uid in expunged)


def _transactions(box: MailboxIndex, modseq: int) -> Sequence[tuple[int, Sequence[Operation]]]:
    if 0 < modseq < box.log.fields["first"]:  # from before a rebuild
        raise FileNotFoundError
    modseq = max(modseq, box.log.fields["first"])
    if modseq >= box.history_base:
        return box.history if modseq < box.seq else ()
    if box.history_base > box.log.fields["base"]:  # a rotation is under way, or was cut short
        raise FileNotFoundError
    return [*box.older_transactions(modseq), *box.history]


def _from_rows(box: MailboxIndex, modseq: int) -> tuple[list[MailboxRow], list[tuple[int, int]]]:
    uids, modseqs = box.table.columns(MailboxRow._fields.index("modseq"))
    changed = [uid for uid, own in zip(uids, modseqs, strict=True) if own > modseq]
    gaps = [(x + 1, y - 1) for x, y in pairwise((0, *uids, box.uidnext)) if x + 1 < y]
    return _rows(box, changed), gaps


def _rows(box: MailboxIndex, uids: Iterable[int]) -> list[MailboxRow]:
    return list(UidSet(uids).rows(box))
