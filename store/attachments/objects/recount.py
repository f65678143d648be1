"""Set a node's shares to what its records hold, while it goes on delivering.

The node begins a new *round*, and reads its shares as of that instant. Every link names the round
in which it was added, so the records tell which references those shares should have. Only the
difference is then applied. The caller has the maintenance lock, so nothing is released meanwhile.
"""

from collections.abc import Callable, Iterable
from functools import partial
from itertools import islice

from store.attachments.objects.ledger import Ledger, State
from store.attachments.objects.names import NODES, Counts, parse_link, tally
from store.attachments.objects.node import Node
from store.attachments.objects.objectstore import ROWS_PER_TRANSACTION
from store.errors import ConflictError

HOW_TO_LEAVE = (
    "set attachments.root to a directory, reload the server, "
    "and run 'lmtp-deliver attachments move' and 'lmtp-deliver purge'"
)
Links = Callable[[], Iterable[str]]
"""Returns all links in the node's records. It must first wait for the deliveries under way."""
_BARRED = b""
"""An owner that no store has. With this in its row, a node can make no change to the ledger."""


def recount(node: Node, links: Links, *, on_request: bool) -> int:
    """Correct the node's shares, and return how many blobs were miscounted.

    A ledger that has lost references is corrected only `on_request`, and never by a routine purge.
    """
    before = node.state()
    if before.counted_epoch != before.epoch and not on_request:
        return 0
    round, shares = _begin_round(node, node.id)
    earlier_links = (link for link in map(parse_link, links()) if link.round != round)
    excess = tally(shares, earlier_links, -1)
    # With the right count but the wrong sum, one reference is missing and another is left over.
    lacks_some = any(count < 0 or (count == 0 and total != 0) for count, total in excess.values())
    has_restarted = before.run != before.counted_run
    if lacks_some and has_restarted and not on_request:
        # PostgreSQL's files have been put back from an older copy, so every node must count again.
        node.change(lambda ledger, _: ledger.begin_epoch())
        return len(excess)
    _subtract(node, excess, before, node.id)
    node.change_as_of(before, lambda ledger: ledger.note_counted(before))
    return len(excess)


def _begin_round(node: Node, node_id: bytes) -> tuple[int, Counts]:
    return node.database.session(lambda connection: node.ledger(connection, node_id).begin_round())


def _subtract(node: Node, excess: Counts, before: State, node_id: bytes) -> None:
    """Take `excess` off the shares of a node. A negative excess adds references."""

    def correct(counts: Counts, ledger: Ledger) -> None:
        # A blob that the ledger has lost gets a living row, or else a dead one if its hash has
        # another living generation by now.
        ledger.ensure(counts, dead=False)
        ledger.ensure(counts, dead=True)
        ledger.change(counts, is_release=False)

    changes = ((blob, (-count, -total)) for blob, (count, total) in excess.items())
    while batch := dict(islice(changes, ROWS_PER_TRANSACTION)):
        node.change_as_of(before, partial(correct, batch), node_id)


def lacking(node: Node, links: Iterable[str]) -> int:
    """Return how many blobs have fewer references in the ledger than in the records."""
    # The records are read before the shares. Shares only grow meanwhile, so a delivery that is
    # under way cannot look like a missing reference.
    needed = tally({}, map(parse_link, links), 1)

    def compare(ledger: Ledger) -> int:
        covered = 0
        for blob, (count, _) in ledger.shares():
            if blob in needed:
                needed_count, _ = needed[blob]
                if count >= needed_count:
                    covered += 1
        return len(needed) - covered

    return node.look(compare)


def retire(node: Node, other: bytes) -> None:
    """Remove another node and drop its references. It is first barred from adding more."""
    before = node.state()
    node.bucket.delete(NODES + other.hex())
    node.change_as_of(before, lambda ledger: ledger.register(_BARRED), other)
    _, shares = _begin_round(node, other)
    _subtract(node, shares, before, other)
    node.change_as_of(before, Ledger.unregister, other)


def leave(node: Node, links: Links) -> None:
    """Take this node out of the shared store. Raise ConflictError if it still has references."""
    still_in_use = f"this store still has attachments in the bucket; {HOW_TO_LEAVE}"
    if any(links()):
        raise ConflictError(still_in_use)
    # An earlier attempt may have got as far as deleting our entry.
    node.attach(adopt=node.entry(node.id.hex()) is None)
    recount(node, links, on_request=True)

    # A server may still be delivering on its old settings, so the node is barred before its
    # shares are read for the last time.
    node.bucket.delete(NODES + node.id.hex())
    node.look(lambda ledger: ledger.register(_BARRED))
    _, shares = _begin_round(node, node.id)
    if shares:  # A delivery has got in, so the node joins again.
        node.attach(adopt=True)
        recount(node, links, on_request=True)
        raise ConflictError(still_in_use)
    node.look(Ledger.unregister)
    node.leave()
