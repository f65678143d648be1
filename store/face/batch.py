"""Save several messages, each for several recipients, with one set of syncs."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass

from store.dbox.incoming import Incoming
from store.dbox.roots import ATTACHMENTS, DATA, INDEX
from store.dbox.save import Draft, Placed, save
from store.face.arrival import Arrival
from store.face.journals import Journals
from store.face.targets import Result, Saved, Target
from store.mime.signatures import DkimResult

_LINKS_AT_ONCE = 4096


@dataclass(slots=True)
class _Copy:
    results: list[Result]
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

    def __init__(self, journals: Journals) -> None:
        super().__init__()
        self._journals = journals
        self._roots = journals.roots
        self._copies: list[_Copy] = []
        self.links = 0

    def add(self, arrival: Arrival, targets: Sequence[Target], results: list[Result]) -> None:
        copies = [_Copy(results, []) for _ in targets]
        self._copies += copies
        try:
            if arrival.incoming.cuts:
                self._link(arrival.incoming, copies)
            if not arrival.checked and not arrival.check(copies[0].links):
                self._abandon(copies)
        except Exception as error:
            for copy in copies:
                copy.error = error
        for copy, target in zip(copies, targets, strict=True):
            try:
                copy.draft = None if copy.error else arrival.draft(copy.links, target)
            except Exception as error:
                copy.error = error

    def _link(self, incoming: Incoming, copies: list[_Copy]) -> None:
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

    def save(self) -> None:
        drafts = (copy.draft for copy in self._copies if copy.draft)
        save(self._journals.get, drafts, self._roots.options.lock_timeout)
        for copy in self._copies:
            copy.results.append(copy.result())
        self.close()
        self._copies, self.links = [], 0


def save_all(
    journals: Journals, messages: Sequence[tuple[Incoming, Sequence[Target]]]
) -> list[list[Result]]:
    try:
        journals.roots.verify()
        journals.roots.require_space(DATA, INDEX)
    except Exception as error:
        return [[error] * len(targets) for _, targets in messages]
    results: list[list[Result]] = [[] for _ in messages]
    with _Batch(journals) as batch:
        for (incoming, targets), own in zip(messages, results, strict=True):
            arrival = Arrival(journals.roots, incoming)
            try:
                arrival.incoming.finish()
            except Exception as error:
                own += [error] * len(targets)
                continue
            step = max(_LINKS_AT_ONCE // max(len(arrival.incoming.cuts), 1), 1)
            for at in range(0, len(targets), step):
                if batch.links >= _LINKS_AT_ONCE:  # bounds the memory
                    batch.save()
                batch.add(arrival, targets[at : at + step], own)
        batch.save()
    return results
