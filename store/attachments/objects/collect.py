"""Delete the blobs that no node refers to, once every node has confirmed the ledger.

1. A generation whose count and sum have been zero for the grace is marked dead, and that is
   committed. A delivery of the same content now gets a new generation, under another key.
2. Its object is deleted. However late that lands, it hits nothing that anyone refers to.
3. Its row is removed. After a crash before this, the next collector repeats step 2.
"""

import re
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from store.attachments.objects.ledger import Counted, Ledger, State
from store.attachments.objects.names import BLOBS, NODES, Blob, Member, blob_at
from store.attachments.objects.node import Node
from store.header import Fields

_NODE_ID = re.compile("[0-9a-f]{32}")
_BLOBS_PER_TRANSACTION = 500
_DELETE_THREADS = 8


def members(node: Node) -> tuple[State | None, list[Member]]:
    """Return the ledger's state, and every node that the bucket or the ledger knows.

    The state is None if the ledger is lost or restored. Nothing is changed.
    """
    node.marker()  # This raises if the bucket is not the one that we have joined.
    names = [key.removeprefix(NODES) for page in node.bucket.pages(NODES) for key in page]
    entries = {name: node.entry(name) or {} for name in names if _NODE_ID.fullmatch(name)}
    state, counted = node.look(_read_nodes)
    found = []
    for name in sorted(entries.keys() | counted.keys()):
        entry = entries.get(name, {})
        member = Member(
            id=name,
            host=entry.get("host", ""),
            path=entry.get("owner", b"").decode(errors="replace"),
            is_this=name == node.id.hex(),
            needs=_needed_command(state, counted.get(name), entry),
        )
        found.append(member)
    return state, found


def _read_nodes(ledger: Ledger) -> tuple[State | None, dict[str, Counted]]:
    state = ledger.state()
    return state, ledger.nodes() if state else {}


def _needed_command(state: State | None, counted: Counted | None, entry: Fields) -> str | None:
    """Return the command that a node must run before the ledger can be believed, if any.

    Both its row in the ledger and its entry in the bucket must name the present epoch and run.
    """
    if not state or not counted:
        return "recount"
    if counted.epoch != state.epoch or entry.get("epoch") != state.epoch:
        return "recount"
    if counted.run != state.run or entry["run"] != state.run:
        return "purge"
    return None


def collect(node: Node, grace: float, *, thoroughly: bool) -> Iterator[int]:
    """Delete unused blobs, and yield the size of each. Do nothing until all nodes are counted.

    With `thoroughly`, one node in each grace period also lists the bucket, to find objects that
    the ledger does not know.
    """
    node.state()  # This brings our own entry and row up to date first.
    state, all_members = members(node)
    if not state or any(member.needs for member in all_members):
        return
    yield from _delete_unused(node, state, grace)
    if thoroughly and node.change(lambda ledger, _: ledger.claim_listing(grace)):
        for page in node.bucket.pages(BLOBS):
            sizes = {}
            for key, size in page.items():
                if blob := blob_at(key):
                    sizes[blob] = size
            node.change_as_of(state, partial(_record_listed, sizes))
        yield from _delete_unused(node, state, grace)


def _delete_unused(node: Node, trusted: State, grace: float) -> Iterator[int]:
    def mark_dead(ledger: Ledger) -> dict[Blob, int]:
        return ledger.mark_unused_dead(grace, _BLOBS_PER_TRANSACTION)

    with ThreadPoolExecutor(_DELETE_THREADS) as threads:
        while dead := node.change_as_of(trusted, mark_dead):
            keys = [blob.key for blob in dead]
            list(threads.map(node.bucket.delete, keys))  # list() waits, and raises any failure.
            node.change(lambda ledger, _: ledger.forget(dead))
            yield from dead.values()


def _record_listed(sizes: dict[Blob, int], ledger: Ledger) -> None:
    """Give each listed object that has no row a dead one, so that it gets deleted.

    Such an object is an upload that landed late, or was unused when a ledger was lost.
    """
    ledger.ensure(sizes, dead=True)
    ledger.note_stored(sizes)
