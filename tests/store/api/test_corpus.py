import base64
import json
import quopri
from collections import Counter
from contextlib import suppress

import dkim
import mailparser
import pytest

from store.mime.part import IDENTITY_ENCODINGS
from store.mime.splitter import Splitter
from tests.support.saving import SMALL, message, round_trip

DECODERS = {"base64": base64.b64decode, "quoted-printable": quopri.decodestring}
DECODERS |= dict.fromkeys(IDENTITY_ENCODINGS, bytes)
SIZES = pytest.mark.parametrize("sizes", [{}, SMALL], ids=["defaults", "small"])


@SIZES
def test_no_message_of_the_corpus_changes(corpus, open_store, sizes):
    store, split = open_store(**sizes), 0
    paths = sorted([*corpus.glob("mime/**/*.eml"), *corpus.glob("dkim/**/*.eml")])
    for path in paths:
        saved = round_trip(store, path.read_bytes())
        assert not saved.fell_back, path
        split += saved.attachments
    assert len(paths) > 400
    assert split > (400 if sizes else 10)


def signed_mail(corpus):
    """Each message, the keys of its folder, and which of its signatures are known to pass."""
    for listing in sorted(corpus.glob("dkim/*/verify.json")):
        records = json.loads((corpus / "dkim/gmail-keys.json").read_text())
        records |= json.loads(listing.with_name("keys.json").read_text())
        keys = {name.lower(): record.encode() for name, record in records.items()}
        for name, known in json.loads(listing.read_text()).items():
            passing = [result == "pass" for result in known.get("signatures", [])]
            yield listing.parent / name, keys, passing


def passes(data, index, keys):
    def lookup(name, timeout):
        return keys.get(name.decode().rstrip(".").lower())

    with suppress(dkim.DKIMException, ValueError):  # PyNaCl raises the latter
        return dkim.DKIM(data).verify(index, lookup)
    return False


@SIZES
def test_no_signature_is_broken_and_the_full_check_agrees_with_dkimpy(corpus, open_store, sizes):
    keys, seen = {}, Counter()
    store = open_store(dkim_check="full", dkim_keys=lambda name: keys.get(name.lower()), **sizes)
    for path, own_keys, passing in signed_mail(corpus):
        keys.clear()
        keys.update(own_keys)
        stored = message(store, round_trip(store, path.read_bytes()))
        now = [passes(stored.read(), index, keys) for index in range(len(passing))]
        assert all(after for before, after in zip(passing, now, strict=True) if before), path
        assert [each.result == "pass" for each in stored.dkim()] == now[:5], path
        seen.update(now)
    assert min(seen[True], seen[False]) > 10


def ours(sent):
    """The file name and decoded content of each part that the splitter cuts out."""
    parts = []
    splitter = Splitter(lambda part: parts.append(part) or 1, 1, b"")
    texts = {}
    for cut in splitter.feed(sent) + splitter.finish():
        part = [part for part in parts if part.body_offset <= cut.offset][-1]
        texts[part] = texts.get(part, b"") + sent[cut.offset : cut.offset + cut.length]
    for part, text in texts.items():
        with suppress(KeyError, ValueError):  # uuencode, or base64 that is broken
            yield part.filename, DECODERS[part.encoding](text)


def theirs(sent):
    with suppress(Exception):  # some of the corpus is too malformed for it
        for found in mailparser.parse_from_bytes(sent).attachments:
            if found["binary"]:
                yield found["filename"], base64.b64decode(found["payload"])


def by_unique_name(attachments):
    counts = Counter(name for name, _ in attachments)
    return {name: content for name, content in attachments if counts[name] == 1}


def test_attachments_have_the_content_that_mail_parser_finds(corpus):
    compared = 0
    for path in sorted(corpus.glob("*/**/*.eml")):
        sent = path.read_bytes()
        one, other = by_unique_name([*ours(sent)]), by_unique_name([*theirs(sent)])
        for name in one.keys() & other.keys():
            assert one[name] == other[name], (path, name)
            compared += 1
    assert compared > 100
