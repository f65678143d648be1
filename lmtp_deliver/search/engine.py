"""Run one search over a table.

The steps are generators that yield after each message that they read, so that a caller can give up
a long search, or let other work run.
"""

from collections import deque
from collections.abc import Iterator
from itertools import islice

from lmtp_deliver.search import segments, summaries
from lmtp_deliver.search.keys import Key
from lmtp_deliver.search.positions import Everything
from lmtp_deliver.search.table import Table
from store import DamagedError, NotFoundError, UnavailableError


class Search:
    """Finds the messages that pass a key. One that cannot be read is left out, and noted."""

    def __init__(self, table: Table, key: Key) -> None:
        self.table = table
        self.positions: list[int] = []
        """The matches, in the order of their UIDs."""
        self.errors: list[Exception] = []
        """Why messages could not be read."""
        self._key = key

    def run(self) -> Iterator[None]:
        """Find the matches."""
        table = self.table
        passing, undecided = self._key.decide(table, Everything(len(table.columns)))
        lacking = table.unsummarised(undecided) if table.lacked_a_summary else []
        # Fewer summaries would not be kept, whereas the store caches the fields that a key reads.
        if len(lacking) >= summaries.MIN_MESSAGES_TO_WRITE:
            yield from table.summarise(lacking)
            also_passing, undecided = self._key.decide(table, undecided)
            passing = passing | also_passing
        if isinstance(passing, Everything):
            self.positions = table.all_positions
            return
        found = list(passing)
        unread = iter(sorted(undecided))
        while some := list(islice(unread, segments.MAX_MESSAGES)):
            messages = deque((position, table.columns.message(position)) for position in some)
            for position, message in segments.read_together(messages):
                try:
                    if self._key.matches(message):
                        found.append(position)
                except NotFoundError:  # The message has been expunged meanwhile.
                    pass
                except (DamagedError, UnavailableError) as error:
                    self.errors.append(error.with_traceback(None))
                yield
        self.positions = sorted(found)

    def summarise_matches(self) -> Iterator[None]:
        """Give every match a summary, as sorting needs. One that cannot have it is left out."""
        table = self.table
        lacking = table.unsummarised(self.positions)
        if not lacking:
            return
        yield from table.summarise(lacking)
        unreadable = set(table.unsummarised(lacking))
        for position in unreadable:
            try:
                table.columns.message(position).header_block()
                raise UnavailableError("a message could not be read a moment ago")
            except NotFoundError:
                pass
            except (DamagedError, UnavailableError) as error:
                self.errors.append(error.with_traceback(None))
        self.positions = [position for position in self.positions if position not in unreadable]
