"""The ledger's tables, and every SQL statement on them.

`blobs` has the count and the sum of each generation, and `shares` each node's part of them, so
that a node can be recounted alone. Rows are locked in the order of their hashes, so that two
transactions cannot deadlock. In a statement, `$` stands for the suffix of the tables' names.

An *epoch* lasts as long as the ledger is not known to have lost anything. A copy of the rows has
other transaction and file numbers, which is how a restored dump gives itself away. A restore of
the files, or a failover, keeps those, but not the *run*: the time when the server started.
"""

import secrets
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from store.attachments.objects.database import Connection
from store.attachments.objects.names import Blob, Counts

_TABLES = """
    CREATE TABLE IF NOT EXISTS ledger_$ (
        one boolean PRIMARY KEY DEFAULT true CHECK (one), epoch bigint NOT NULL,
        identity text NOT NULL);
    CREATE TABLE IF NOT EXISTS nodes_$ (
        node bytea PRIMARY KEY, owner bytea NOT NULL, boot text NOT NULL,
        round bigint NOT NULL DEFAULT 0, round_began timestamptz NOT NULL DEFAULT now(),
        counted_epoch bigint, counted_run text, counted_at timestamptz, listed timestamptz);
    CREATE TABLE IF NOT EXISTS blobs_$ (
        generation bigint, count bigint NOT NULL DEFAULT 0, stored bigint,
        changed timestamptz NOT NULL DEFAULT now(), doubted timestamptz,
        dead boolean NOT NULL DEFAULT false, kept boolean NOT NULL DEFAULT false,
        hash bytea, sum numeric NOT NULL DEFAULT 0, PRIMARY KEY (hash, generation));
    CREATE UNIQUE INDEX IF NOT EXISTS living_$ ON blobs_$ (hash) WHERE NOT dead;
    CREATE INDEX IF NOT EXISTS unused_$ ON blobs_$ (kept) WHERE count = 0 OR kept;
    CREATE TABLE IF NOT EXISTS shares_$ (
        generation bigint, count bigint NOT NULL, hash bytea, node bytea, sum numeric NOT NULL,
        PRIMARY KEY (hash, generation, node), FOREIGN KEY (hash, generation) REFERENCES blobs_$);
    CREATE INDEX IF NOT EXISTS by_node_$ ON shares_$ (node)
"""
# What a restored dump cannot keep. The {} is the id of the transaction that wrote the epoch.
_IDENTITY = """concat_ws(' ', (SELECT oid FROM pg_database WHERE datname = current_database()),
    pg_relation_filenode('blobs_$'), pg_relation_filenode('shares_$'), {})"""
_RUN = "extract(epoch FROM pg_postmaster_start_time())::text"
_THIS_BLOB = "hash = %(hash)s AND generation = %(generation)s"
_HAS_NO_SHARE = """NOT EXISTS (
    SELECT FROM shares_$ s WHERE (s.hash, s.generation) = (b.hash, b.generation))"""
_ADD_TO_SHARE = """
    INSERT INTO shares_$ AS s (hash, generation, node, count, sum)
    SELECT hash, generation, %(node)s, %(count)s, %(sum)s FROM blob
    ON CONFLICT (hash, generation, node)
    DO UPDATE SET count = s.count + excluded.count, sum = s.sum + excluded.sum
    RETURNING generation
"""
# The numbers of two advisory locks. Each node also has one of its own, made from its id.
_JOINING_LOCK = 0x6C6D74702D64
_LISTING_LOCK = 0x6C6D74702D65
_TABLE_NAMES = ("ledger", "nodes", "blobs", "shares")


class State(NamedTuple):
    """The ledger's epoch and run, and one node's row, whose fields are None if it has no row."""

    epoch: int
    run: str
    owner: bytes | None
    """The path of the node's data root."""
    boot: str | None
    round: int
    counted_epoch: int | None
    counted_run: str | None

    @property
    def is_counted(self) -> bool:
        """Return whether the ledger surely has all of this node's references."""
        return self.counted_epoch == self.epoch and self.counted_run == self.run


class Counted(NamedTuple):
    """The epoch and run in which a node was last counted. None means that it must count again."""

    epoch: int | None
    run: str | None


def new_number() -> int:
    """Return a random number for an epoch or a generation. It fits in a bigint."""
    return secrets.randbits(63)


def lock_out_joiners(connection: Connection) -> None:
    """Take the lock that lets one node join at a time, until the transaction ends."""
    connection.execute("SELECT pg_advisory_xact_lock(%s)", [_JOINING_LOCK])


class Ledger:
    """The statements that one node sends on one connection."""

    def __init__(self, connection: Connection, attachments_id: bytes, node: bytes) -> None:
        self._connection = connection
        self._suffix = attachments_id[:6].hex()  # Several buckets may share a database.
        self._node_parameters = {"node": node, "lock": int.from_bytes(node[:8], signed=True)}

    def _execute(self, statement: str, **values: object) -> Any:
        """Run a statement, which may use %(node)s and %(lock)s as well as these values."""
        # psycopg accepts several statements in one string only if there are no parameters.
        parameters = self._node_parameters | values if "%(" in statement else None
        return self._connection.execute(statement.replace("$", self._suffix), parameters)

    def _execute_for_each(self, statement: str, counts: Counts, **values: object) -> Any:
        """Run a statement per blob, in sorted order, with its hash, generation, count and sum."""
        rows = (
            {**self._node_parameters, **values, **blob._asdict(), "count": count, "sum": total}
            for blob, (count, total) in sorted(counts.items())
        )
        cursor = self._connection.cursor()
        cursor.executemany(statement.replace("$", self._suffix), rows, returning=True)
        return cursor

    def state(self) -> State | None:
        """Return the present state, or None if the ledger is lost or was restored from a dump.

        This takes the node's lock, shared, so its round cannot change until the transaction ends.
        """
        lookups = ", ".join(f"to_regclass('{name}_$')" for name in _TABLE_NAMES)
        cursor = self._execute(f"SELECT {lookups}, pg_advisory_xact_lock_shared(%(lock)s)")
        *tables, _lock = cursor.fetchone()
        if not all(tables):
            return None
        row = self._execute(
            f"""SELECT epoch, {_RUN}, owner, boot, round, counted_epoch, counted_run
            FROM ledger_$ l LEFT JOIN nodes_$ ON node = %(node)s
            WHERE identity = {_IDENTITY.format("l.xmin")}"""
        ).fetchone()
        return State(*row) if row else None

    def begin_epoch(self) -> None:
        """Create any missing tables, and start an epoch in which no node has been counted yet."""
        if not self.state():
            self._execute(_TABLES)
        self._execute(
            f"""INSERT INTO ledger_$ (epoch, identity)
            VALUES (%(epoch)s, {_IDENTITY.format("pg_current_xact_id()::xid")})
            ON CONFLICT (one) DO UPDATE SET epoch = excluded.epoch, identity = excluded.identity""",
            epoch=new_number(),
        )

    def register(self, owner: bytes, boot: str = "") -> None:
        """Create or update the node's row. An empty `owner` bars the node from making changes."""
        self._execute(
            """INSERT INTO nodes_$ (node, owner, boot) VALUES (%(node)s, %(owner)s, %(boot)s)
            ON CONFLICT (node) DO UPDATE SET owner = excluded.owner, boot = excluded.boot""",
            owner=owner,
            boot=boot,
        )

    def note_counted(self, state: State) -> None:
        """Record that the node has been counted in the epoch and run of `state`.

        Nothing is recorded if the node's counted epoch has changed since `state` was read.
        """
        self._execute(
            """UPDATE nodes_$ SET counted_epoch = %(epoch)s, counted_run = %(run)s,
                counted_at = round_began
            WHERE node = %(node)s AND counted_epoch IS NOT DISTINCT FROM %(before)s""",
            before=state.counted_epoch,
            epoch=state.epoch,
            run=state.run,
        )

    def require_recount(self, *, on_request: bool) -> None:
        """Record that the node must be counted again.

        Its next purge will do that. With `on_request`, only an explicit recount will.
        """
        columns = "counted_run = NULL"
        if on_request:
            columns += ", counted_epoch = NULL"
        self._execute(f"UPDATE nodes_$ SET {columns} WHERE node = %(node)s")

    def nodes(self) -> dict[str, Counted]:
        """Return when each node was last counted, by its id in hex."""
        rows = self._execute("SELECT node, counted_epoch, counted_run FROM nodes_$")
        return {node.hex(): Counted(epoch, run) for node, epoch, run in rows}

    def unregister(self) -> None:
        """Remove the node's row."""
        self._execute("DELETE FROM nodes_$ WHERE node = %(node)s")

    def add(self, counts: Counts) -> dict[bytes, int]:
        """Add references, and return the generation that each hash's references went to.

        That is the hash's living generation if it has one, and otherwise the one in `counts`.
        """
        cursor = self._execute_for_each(
            f"""WITH blob AS (
                INSERT INTO blobs_$ AS b (hash, generation, count, sum)
                VALUES (%(hash)s, %(generation)s, %(count)s, %(sum)s)
                ON CONFLICT (hash) WHERE NOT dead
                DO UPDATE SET count = b.count + excluded.count, sum = b.sum + excluded.sum
                RETURNING hash, generation)
            {_ADD_TO_SHARE}""",
            counts,
        )
        results = zip(sorted(counts), cursor.results(), strict=True)
        return {blob.hash: result.fetchone()[0] for blob, result in results}

    def change(self, counts: Counts, *, is_release: bool) -> None:
        """Add `counts`, which may be negative, to existing blobs and to the node's shares.

        A release that leaves no count, but a sum, was one too many. That blob is *kept* for good.
        A recount that does not raise a count notes the time in `doubted`, for mark_unused_dead().
        """
        self._execute_for_each(
            f"""WITH blob AS (
                UPDATE blobs_$ SET count = count + %(count)s, sum = sum + %(sum)s, changed = now(),
                    doubted = CASE WHEN %(is_release)s OR %(count)s > 0 THEN doubted ELSE now() END,
                    kept = kept OR %(is_release)s AND count + %(count)s <= 0
                        AND (count + %(count)s, sum + %(sum)s) <> (0, 0)
                WHERE {_THIS_BLOB} RETURNING hash, generation)
            {_ADD_TO_SHARE}""",
            counts,
            is_release=is_release,
        )
        emptied = f"{_THIS_BLOB} AND node = %(node)s AND count = 0 AND sum = 0"
        self._execute_for_each(f"DELETE FROM shares_$ WHERE {emptied}", counts)

    def ensure(self, blobs: Iterable[Blob], *, dead: bool) -> None:
        """Give each of these blobs a row, if it has none.

        Unless `dead` is set, a blob is left out if its hash has another living generation.
        """
        self._execute(
            """INSERT INTO blobs_$ (hash, generation, dead)
            SELECT *, %(dead)s FROM unnest(%(hashes)s::bytea[], %(generations)s::bigint[])
            ON CONFLICT DO NOTHING""",
            dead=dead,
            **_arrays(blobs),
        )

    def note_stored(self, sizes: dict[Blob, int]) -> None:
        """Record the sizes of these blobs' objects, where none is recorded yet."""
        self._execute(
            """UPDATE blobs_$ b SET stored = size
            FROM unnest(%(hashes)s::bytea[], %(generations)s::bigint[], %(sizes)s::bigint[])
                AS given (hash, generation, size)
            WHERE (b.hash, b.generation) = (given.hash, given.generation) AND stored IS NULL""",
            sizes=[size for _, size in sorted(sizes.items())],
            **_arrays(sizes),
        )

    def stored(self, blobs: Iterable[Blob]) -> dict[Blob, int]:
        """Return the sizes of these blobs' objects, as far as they are recorded."""
        rows = self._execute(
            """SELECT hash, generation, stored FROM blobs_$
            JOIN unnest(%(hashes)s::bytea[], %(generations)s::bigint[]) AS given (hash, generation)
            USING (hash, generation) WHERE stored IS NOT NULL""",
            **_arrays(blobs),
        )
        return _sizes_by_blob(rows)

    def shares(self) -> Iterator[tuple[Blob, tuple[int, int]]]:
        """Yield each blob that the node refers to, with its count and sum. Use a transaction."""
        self._execute(
            """DECLARE shares CURSOR FOR
            SELECT hash, generation, count, sum FROM shares_$ WHERE node = %(node)s"""
        )
        while rows := self._execute("FETCH 10000 FROM shares").fetchall():
            for content_hash, generation, count, total in rows:
                yield Blob(content_hash, generation), (count, int(total))

    def begin_round(self) -> tuple[int, Counts]:
        """Start a new round. Return its number, and the node's shares from all earlier rounds.

        Call this outside a transaction.
        """
        # Every change holds this lock shared, so none is under way while the round changes.
        self._execute("SELECT pg_advisory_lock(%(lock)s)")
        round = secrets.randbits(48)
        self._execute(
            "UPDATE nodes_$ SET round = %(round)s, round_began = now() WHERE node = %(node)s",
            round=round,
        )
        self._execute("BEGIN ISOLATION LEVEL REPEATABLE READ")
        # The transaction's first statement takes its snapshot, before it releases the lock. The
        # snapshot therefore has every change of earlier rounds, and none of the new one.
        self._execute("SELECT pg_advisory_unlock(%(lock)s)")
        shares = dict(self.shares())
        self._execute("COMMIT")
        return round, shares

    def mark_unused_dead(self, grace: float, most: int) -> dict[Blob, int]:
        """Mark up to `most` unused blobs dead, and return their stored sizes.

        Blobs that an earlier collector has left dead are returned too.

        A reference that a recount did not find may have moved to another node, or be in mail that
        awaits quarantine. So unless the grace is 0, every node must have counted since.
        """
        rows = self._execute(
            f"""UPDATE blobs_$ SET dead = true WHERE (hash, generation) IN (
                SELECT hash, generation FROM blobs_$ b
                WHERE count = 0 AND sum = 0 AND NOT kept AND {_HAS_NO_SHARE}
                    AND changed <= now() - make_interval(secs => %(grace)s)
                    AND (doubted IS NULL OR %(grace)s = 0 OR NOT EXISTS (
                        SELECT FROM nodes_$ WHERE counted_at IS NULL OR counted_at <= doubted))
                LIMIT %(most)s FOR UPDATE SKIP LOCKED)
            RETURNING hash, generation, coalesce(stored, 0)""",
            grace=float(grace),
            most=most,
        )
        return _sizes_by_blob(rows)

    def forget(self, blobs: Iterable[Blob]) -> None:
        """Remove the rows of dead blobs, whose objects have been deleted."""
        statement = f"DELETE FROM blobs_$ b WHERE {_THIS_BLOB} AND dead AND {_HAS_NO_SHARE}"
        self._execute_for_each(statement, dict.fromkeys(blobs, (0, 0)))

    def kept(self, most: int) -> tuple[list[Blob], int]:
        """Return up to `most` of the blobs that are kept for good, and their total number."""
        statement = "SELECT hash, generation, count(*) OVER () FROM blobs_$ WHERE kept"
        rows = self._execute(f"{statement} ORDER BY hash LIMIT %(most)s", most=most).fetchall()
        if not rows:
            return [], 0
        _, _, total = rows[0]
        return [Blob(content_hash, generation) for content_hash, generation, _ in rows], total

    def claim_listing(self, interval: float) -> bool:
        """Return whether this node is to list the bucket. In each interval only one node is."""
        self._execute(f"SELECT pg_advisory_xact_lock({_LISTING_LOCK})")
        claimed = self._execute(
            """UPDATE nodes_$ SET listed = now() WHERE node = %(node)s AND NOT EXISTS (
                SELECT FROM nodes_$ WHERE listed > now() - make_interval(secs => %(interval)s))""",
            interval=float(interval),
        )
        return bool(claimed.rowcount)


def _arrays(blobs: Iterable[Blob]) -> dict[str, Any]:
    """Return the blobs in sorted order, as two parallel arrays for unnest()."""
    ordered = sorted(blobs)
    return {
        "hashes": [blob.hash for blob in ordered],
        "generations": [blob.generation for blob in ordered],
    }


def _sizes_by_blob(rows: Iterable[tuple[bytes, int, int]]) -> dict[Blob, int]:
    return {Blob(content_hash, generation): size for content_hash, generation, size in rows}
