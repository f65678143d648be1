"""Save records into mailboxes. Their attachment links are durable, and the caller has a lease.

All that goes to one mailbox is one transaction. Several accounts take each step together, so that
the disk works on all of them at once. No lock is waited for while another is held.
"""

import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeAlias

from store.dbox.account.flags import Flags
from store.dbox.account.group_sync import SYNC_DONE, SYNC_NEXT, Steps, postponing, sync_all
from store.dbox.account.mailbox_index import MAX_UID, BoxOp
from store.dbox.account.map_index import Folder, MapOp, Place
from store.dbox.account.open_account import OpenAccount, Transaction
from store.dbox.files.writer import writing
from store.dbox.records import record as records
from store.dbox.records.record import Body, Record
from store.errors import BusyError, ConflictError, OverQuotaError

_ACCOUNTS_AT_ONCE, _BYTES_AT_ONCE = 24, 4 << 20  # each keeps its lock until all are synced
_prefetch = threading.Semaphore(48)  # bounds the descriptors that all threads together need
_Key: TypeAlias = tuple[str, str]  # account and mailbox


class Placed(NamedTuple):
    uid: int
    uidvalidity: int
    length: int


@dataclass(slots=True)
class Draft:
    account: str
    record: Record
    metadata: bytes
    body: Body
    flags: Flags
    uid: int | None = None
    quota: int | None = None
    result: Placed | Exception | None = None
    transaction: Transaction | None = None

    @property
    def may_be_logged(self) -> bool:
        """If so its links must stay, even after an error."""
        return bool(self.transaction and self.transaction.may_be_logged)


def save(
    accounts: Callable[[str], OpenAccount], drafts: Iterable[Draft], timeout: float
) -> Iterator[None]:
    """Give each draft its result. Yields, with no lock held, whenever it has to wait for one."""
    waiting: dict[_Key, list[Draft]] = {}
    for draft in drafts:
        waiting.setdefault((draft.account, draft.record.mailbox), []).append(draft)
    deadline, pause = time.monotonic() + timeout, 0.0002
    while waiting:
        before = len(waiting)
        _round(accounts, waiting, last_try=time.monotonic() >= deadline)
        if len(waiting) == before:
            yield
            time.sleep(pause := min(pause * 1.5, 0.005))


def _round(
    accounts: Callable[[str], OpenAccount], waiting: dict[_Key, list[Draft]], last_try: bool
) -> None:
    """Save to the accounts whose locks are free, and take them out of `waiting`."""
    running: dict[str, tuple[Steps, list[Draft]]] = {}
    size = 0
    with ExitStack() as stack:
        for key, drafts in list(waiting.items()):
            if key[0] in running:
                continue
            own = sum(draft.body.length for draft in drafts)
            if running:
                full = len(running) == _ACCOUNTS_AT_ONCE or size + own > _BYTES_AT_ONCE
                if full or not _prefetch.acquire(blocking=False):
                    break
                stack.callback(_prefetch.release)
            steps = _steps(accounts, drafts, len(waiting) + len(running) > 1)
            stack.callback(steps.close)
            if _advance(steps, drafts):
                running[key[0]] = (steps, waiting.pop(key))
                size += own
            elif isinstance(drafts[-1].result, BusyError) and not last_try:
                for draft in drafts:
                    draft.result = None
            else:
                del waiting[key]
        while running:
            sync_all([partial(next, steps) for steps, _ in running.values()])
            running = {account: each for account, each in running.items() if _advance(*each)}


def _advance(steps: Steps, drafts: list[Draft]) -> bool:
    """Up to its next sync. False if it has ended."""
    try:
        return next(steps, None) == SYNC_NEXT
    except Exception as error:  # even a bug in one account must not hide the saves in others
        for draft in drafts:
            draft.result = draft.result or error
        return False


def _steps(accounts: Callable[[str], OpenAccount], drafts: list[Draft], in_company: bool) -> Steps:
    account, transaction = accounts(drafts[0].account), Transaction()
    account.create(wait=False)
    with account.locked(wait=False):
        folder = account.folder(drafts[0].record.mailbox)
        uid = next_uid(account, folder, len(drafts))
        if not (drafts := _admitted(account, drafts, uid)):
            return
        number = folder.number if account.roots.options.format == "sdbox" else 0
        length = sum(records.HEAD.size + len(each.metadata) + each.body.length for each in drafts)
        with writing(account, transaction, number, length) as writer:
            # A crash leaves a torn tail that the next writer cuts off, or a temporary file.
            written = [writer.write(each.metadata, each.body) for each in drafts]
            if in_company:
                writer.start_sync()
            yield SYNC_NEXT
            with postponing() as failures:
                writer.sync_data()  # a crash leaves whole records, which purge puts in quarantine
            yield SYNC_DONE
            if failures:
                raise failures[0]
            results, index = [], account.map
            for map_uid, (draft, place) in enumerate(
                zip(drafts, written, strict=True), index.next_uid
            ):
                place = writer.publish(place, uid := max(draft.uid or 0, uid), index)
                if (uid := place.file if place.folder else uid) > MAX_UID:
                    raise ConflictError(f"{draft.account} {folder.name} has used up its UIDs")
                _log(transaction, folder, uid, map_uid, place, draft)
                results.append(Placed(uid, folder.uidvalidity, place.length))
                uid += 1
            writer.sync_names()
            yield from account.steps(transaction, in_company)  # once synced, it will be finished
            for draft, result in zip(drafts, results, strict=True):
                draft.result = result


def _admitted(account: OpenAccount, drafts: list[Draft], uid: int) -> list[Draft]:
    """Refuse, each on its own, those that are over quota or cannot have their UID."""
    usage = account.map.usage
    for draft in drafts:
        wanted, size = uid if draft.uid is None else draft.uid, draft.record.size
        try:
            if not uid <= wanted <= MAX_UID:
                where = f"{draft.account} {draft.record.mailbox}"
                raise ConflictError(f"{where} cannot give out uid {wanted}: its next is {uid}")
            if draft.quota is not None:
                require_room(account, usage, size, draft.quota)
            usage, uid = usage + size, wanted + 1
        except (ConflictError, OverQuotaError) as error:
            draft.result = error
    return [draft for draft in drafts if not draft.result]


def require_room(account: OpenAccount, usage: int, size: int, quota: int) -> None:
    if size and usage + size > quota:
        name = account.name
        raise OverQuotaError(
            f"{name} uses {usage} of {quota} bytes, and has no room for {size} more"
        )


def _log(
    transaction: Transaction, folder: Folder, uid: int, map_uid: int, place: Place, draft: Draft
) -> None:
    record, draft.transaction = draft.record, transaction
    add_to_map(transaction, map_uid, place, record)
    facts = (map_uid, record.guid, record.size, record.received, record.bare)
    transaction.to_box(folder, BoxOp.APPEND, uid, *draft.flags, *facts)


def add_to_map(transaction: Transaction, map_uid: int, place: Place, record: Record) -> None:
    facts = (record.size, record.instance, bool(record.references))
    transaction.to_map(MapOp.ADD, map_uid, place, *facts)


def come_into_use(account: OpenAccount, folder: Folder) -> None:
    """Under the account lock. A backup's UIDs and modseqs may mean other things in the original."""
    if folder.is_replica:
        value = account.home.next_uidvalidity(folder.uidvalidity)
        account.run(Transaction([(MapOp.VALIDITY, folder.number, value)]))
        folder.uidvalidity = value


def next_uid(account: OpenAccount, folder: Folder, count: int = 1) -> int:
    """Under the account lock: the first of `count` UIDs."""
    come_into_use(account, folder)
    uid = account.writable_mailbox(account.current(folder)).uidnext
    if max(uid, account.map.next_uid) + count - 1 > MAX_UID:
        raise ConflictError(f"{account.name} {folder.name} has used up its UIDs")
    return uid
