"""Save several messages, each for several recipients, with one set of syncs."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass

from store.dbox.account.open_accounts import OpenAccounts
from store.dbox.save.commit import Draft, Placed, save
from store.dbox.save.incoming import IncomingMessage
from store.dbox.save.prepare import Arrival
from store.dbox.save.targets import Result, Saved, Target
from store.dbox.volumes.roots import ATTACHMENTS, DATA, INDEX
from store.mime.signatures import DkimResult

_LINKS_AT_ONCE = 4096


@dataclass(slots=True)
class _Copy:
    message: int
    links: list[str]
    written: int = 0
    draft: Draft | None = None
    error: Exception | None = None

    def result(self) -> Result:
        placed = self.draft.result if self.draft else self.error
        if not (self.draft and isinstance(placed, Placed)):
            assert isinstance(placed, Exception)
            return placed
        record, (uid, uidvalidity, length) = self.draft.record, placed
        return Saved(
            *(self.draft.account, record.mailbox, uid, uidvalidity, record.guid.hex()),
            *(record.size, length + self.written, len(self.links), record.fell_back),
            tuple(map(DkimResult._make, record.dkim)),
        )


class _Batch(ExitStack):
    """Copies that are saved together, under one lease. It releases the links that go unused."""

    def __init__(self, accounts: OpenAccounts) -> None:
        super().__init__()
        self._accounts = accounts
        self._roots = accounts.roots
        self._copies: list[_Copy] = []
        self.links = 0

    def add(self, arrival: Arrival, targets: Sequence[Target], message: int) -> None:
        copies = [_Copy(message, []) for _ in targets]
        self._copies += copies
        try:
            if arrival.incoming.cuts:
                self._link(arrival.incoming, copies)
            if not arrival.passes(copies[0].links):
                self._abandon(copies)
        except Exception as error:
            for copy in copies:
                copy.error = error
        for copy, target in zip(copies, targets, strict=True):
            try:
                copy.draft = None if copy.error else arrival.draft(copy.links, target)
            except Exception as error:
                copy.error = error

    def _link(self, incoming: IncomingMessage, copies: list[_Copy]) -> None:
        if not self.links:
            self._roots.require_space(ATTACHMENTS)
            self.enter_context(self._roots.lease())
            self.callback(self._abandon, self._copies)
        self.links += len(incoming.cuts) * len(copies)
        links, copies[0].written = self._roots.attachments.add(incoming.contents(), len(copies))
        for copy, own in zip(copies, links, strict=True):
            copy.links = own

    def _abandon(self, copies: list[_Copy]) -> None:
        for copy in copies:
            if not (copy.draft and copy.draft.may_be_logged):
                self._roots.attachments.abandon(copy.links)
                copy.links, copy.written = [], 0

    def save(self) -> Iterator[list[tuple[int, Result]]]:
        """Results with their message's number, in order. Those for a busy account come later."""
        drafts = (copy.draft for copy in self._copies if copy.draft)
        left = self._copies
        for _ in save(self._accounts.get, drafts, self._roots.options.lock_timeout):
            busy = {copy.message for copy in left if copy.draft and not copy.draft.result}
            yield [(copy.message, copy.result()) for copy in left if copy.message not in busy]
            left = [copy for copy in left if copy.message in busy]
        results = [(copy.message, copy.result()) for copy in left]
        self.close()
        self._copies, self.links = [], 0
        yield results


def save_all(
    accounts: OpenAccounts,
    messages: Sequence[tuple[IncomingMessage, Sequence[Target]]],
    done: Callable[[int, list[Result]], object] | None,
) -> list[list[Result]]:
    results: list[list[Result]] = [[] for _ in messages]
    for some in _results(accounts, messages):
        for number, result in some:
            results[number].append(result)
            if done and len(results[number]) == len(messages[number][1]):
                done(number, results[number])
    return results


def _results(
    accounts: OpenAccounts, messages: Sequence[tuple[IncomingMessage, Sequence[Target]]]
) -> Iterator[list[tuple[int, Result]]]:
    try:
        accounts.roots.verify()
        accounts.roots.require_space(DATA, INDEX)
    except Exception as error:
        yield [(number, error) for number, (_, targets) in enumerate(messages) for _ in targets]
        return
    with _Batch(accounts) as batch:
        for number, (incoming, targets) in enumerate(messages):
            try:
                incoming.finish()
            except Exception as error:
                yield [(number, error)] * len(targets)
                continue
            arrival = Arrival(accounts.roots, incoming)
            step = max(_LINKS_AT_ONCE // max(len(incoming.cuts), 1), 1)
            for at in range(0, len(targets), step):
                if batch.links >= _LINKS_AT_ONCE:  # bounds the memory
                    yield from batch.save()
                batch.add(arrival, targets[at : at + step], number)
        yield from batch.save()
