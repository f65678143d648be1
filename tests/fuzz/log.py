"""A damaged log gives only what was written, in order, and reports any gap that it passes over."""

from pathlib import Path

from store import header
from store.index import log
from store.index.log import Log
from tests.fuzz.inputs import Choices, damaged, file_of, may_refuse, random_choices

FIELDS = {"id": b"mailbox", "salt": 0x8D3A_51C7_E902_64BF}
HEADER = header.encode(log.MAGIC, FIELDS)
seeds = random_choices


def log_file(choices):
    """Its bytes, and for each transaction its place and the offset that it shows to be synced."""
    with file_of(HEADER * 2) as path:
        writer, places, synced = Log(path, writable=True), {}, 0
        for seq in range(choices.below(6)):
            start, quoted = writer.end, writer.good_bytes()[2 * len(HEADER) :]
            writer.append(transaction := (seq, choices.among(choices.content(), log.MARK, quoted)))
            places[transaction] = (slice(start, writer.end), synced)
            if choices.below(2):
                writer.sync()
                synced = writer.end
        return Path(path).read_bytes(), places


def expected(places, untouched, all_synced):
    """All untouched frames, up to the first gap that begins in bytes not known to be synced."""
    synced = max((places[each][1] for each in untouched), default=0)
    end = 2 * len(HEADER)
    for count, each in enumerate(untouched):
        place = places[each][0]
        if place.start > end >= synced and not all_synced:
            return untouched[:count]
        end = place.stop
    return untouched


def run(data):
    choices = Choices(data)
    valid, places = log_file(choices)
    stored, all_synced = damaged(valid, choices), choices.among(False, True)
    untouched = [each for each, (at, _) in places.items() if stored[at] == valid[at]]
    has_headers = stored.startswith(HEADER * 2)
    with file_of(stored) as path, may_refuse(has_headers):
        reader = Log(path, writable=True)
        found = reader.read(all_synced=all_synced)
        assert (reader.fields, reader.has_both_headers) == (FIELDS, has_headers)
        assert reader.is_current()  # or whoever waits for the current log never stops
        assert found == expected(places, untouched, all_synced)
        assert bool(reader.damage) == (found != list(places)[: len(found)])
        if reader.appendable:
            reader.append(last := (9, b""))
            assert Log(path).read(all_synced=all_synced) == [*found, last]
