import base64
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from store import DamagedError, Target
from store.mime.scanner import MAX_DEPTH, MAX_PARTS
from tests.support import disk, mail
from tests.support.mail import noise, wrapped
from tests.support.saving import BOB, SMALL, inbox, message, round_trip
from tests.support.shapes import forwarded, leaf, multipart

FILE = noise(30_001)
TEXT = wrapped(FILE)
ONE, TWO = leaf(TEXT), leaf(wrapped(noise(30_000, 1)))


def test_one_file_in_any_dress_is_one_blob(open_store, root):
    store = open_store()
    forms = [multipart(leaf(wrapped(FILE, width))) for width in (64, 72, 75, 76, 1 << 20)]
    forms += [
        multipart(ONE).replace(b"\r\n", b"\n"),
        mail.with_attachment(FILE, name="one.bin"),
        mail.with_attachment(FILE, name="other.pdf"),
        multipart(forwarded(multipart(ONE, boundary=b"inner"))),
        multipart(leaf(FILE, b"binary")),
        ONE,
    ]
    assert {round_trip(store, sent).attachments for sent in forms} == {1}
    assert (disk.blob_count(root), len(disk.references(root))) == (1, len(forms))


@pytest.mark.parametrize("size", [57 * 500, 30_000, 30_001, 30_002])
def test_what_follows_the_base64_stays_in_the_record(open_store, root, size):
    store, part = open_store(), leaf(wrapped(noise(size)))
    for tail in b"", b"\r\n", b"\r\n\r\n", b"\r\n-- \r\nA list\r\n", b"\r\nSent by a list\r\n":
        assert round_trip(store, part + tail).attachments == 1
        assert round_trip(store, multipart(part + tail)).attachments == 1
    assert disk.blob_count(root) == 1


IRREGULAR = {
    "long last line": b"".join(TEXT.rsplit(b"\r\n", 1)),
    "three widths": b"\r\n".join(wrapped(FILE[:9000], width) for width in (76, 72, 80)),
    "one line feed": TEXT[: 78 * 300 - 2] + TEXT[78 * 300 - 1 :],
    "trailing spaces": TEXT.replace(b"\r\n", b"  \r\n"),
    "some trailing spaces": TEXT.replace(b"A\r\n", b"A \r\n"),
    "no padding": TEXT.rstrip(b"="),
    "spare bits": TEXT[:-4] + b"QR==",
    "padding inside": TEXT + b"\r\n" + TEXT,
    "another alphabet": wrapped(FILE).replace(b"+", b"-").replace(b"/", b"_"),
    "not base64": FILE,
    "only white space": b" \r\n" * 10_000,
}


@pytest.mark.parametrize("text", IRREGULAR.values(), ids=IRREGULAR)
def test_irregular_base64_costs_no_byte(open_store, text):
    saved = round_trip(open_store(), multipart(leaf(text)))
    assert bool(saved.attachments) == bool(text.strip())


BOUNDARIES = {
    "inner close before an outer one": multipart(multipart(ONE, TWO, boundary=b"in")),
    "prefix of another": multipart(multipart(ONE, boundary=b"edge-2"), TWO),
    "no close": multipart(ONE, TWO, close=False),
    "preamble and epilogue": multipart(ONE, TWO, preamble=b"a\r\n", epilogue=b"\r\nb\r\n"),
    "RFC 2231": multipart(ONE, TWO).replace(b'y="edge"', b"y*0*=''%65d; boundary*1=ge"),
}


@pytest.mark.parametrize("sent", BOUNDARIES.values(), ids=BOUNDARIES)
def test_odd_boundaries_hide_no_part(open_store, root, sent):
    store = open_store()
    assert [round_trip(store, each).attachments for each in (ONE, TWO, sent)] == [1, 1, 2]
    assert disk.blob_count(root) == 2


def nested(depth):
    level = b"Content-Type: multipart/mixed; boundary=%d\r\n\r\n--%d\r\n"
    return b"".join(level % (n, n) for n in range(depth)) + TWO


EXCESSES = {
    "parts": (lambda: multipart(ONE, *[b"\r\nx"] * 100_000, TWO), MAX_PARTS - 1),
    "depth": (lambda: multipart(ONE, nested(5000)), 1),
    "forwards": (lambda: multipart(ONE, forwarded(b"") * 5000 + TWO), 1),
    "header": (lambda: multipart(ONE, b"X: y\r\n" * 1_750_000 + TWO), 1),
    "header line": (lambda: multipart(ONE, b"X: " + b"y" * (10 << 20) + b"\r\n" + TWO), 1),
}


@pytest.mark.parametrize(("build", "leaves"), EXCESSES.values(), ids=EXCESSES)
def test_splitting_stops_at_a_limit_and_keeps_the_rest(open_store, build, leaves):
    seen = []
    saved = round_trip(open_store(), build(), lambda part: seen.append(part) or True)
    assert (saved.attachments, len(seen)) == (1, leaves)


def test_a_part_just_within_the_depth_limit_is_found(open_store):
    assert round_trip(open_store(), nested(MAX_DEPTH - 1)).attachments == 1


def test_twenty_writers_of_one_new_attachment_make_one_blob(open_store, root):
    stores, barrier = [open_store() for _ in range(20)], threading.Barrier(20)

    def write(number):
        with stores[number].receive() as intake:
            intake.write(ONE)
            barrier.wait(60)
            return intake.save([Target(f"user{number}@example.org")])[0]

    with ThreadPoolExecutor(20) as pool:
        results = list(pool.map(write, range(20)))
    assert [message(stores[0], saved).read() for saved in results] == [ONE] * 20
    assert (disk.blob_count(root), len(disk.references(root))) == (1, 20)


def test_changed_options_leave_old_mail_readable(open_store, root):
    sent = multipart(leaf(wrapped(b"compressible " * 3000)), b"\r\n" + b"text " * 100)
    changes = [{}, {"compression": 0}, {"min_size": 1 << 30}, {"format": "sdbox"}, SMALL]
    for count, options in enumerate(changes, 1):
        round_trip(store := open_store(**options), sent)
        assert list(inbox(store).values()) == [sent] * count
    assert disk.blob_count(root) == 2


@pytest.mark.parametrize(
    ("kind", "least"),
    [(b"image/png", 16 << 10), (b"text/plain; name=a", 16 << 10), (b"text/html", 128 << 10)],
)
def test_a_part_leaves_from_its_minimum_size_and_no_sooner(open_store, kind, least):
    store = open_store()
    sent = [multipart(leaf(b"x" * size, b"7bit", kind)) for size in (least - 1, least)]
    assert [round_trip(store, each).attachments for each in sent] == [0, 1]


@pytest.mark.parametrize(("answer", "count"), [(None, 0), (False, 0), (True, 1), (0, 2), (900, 1)])
def test_a_callers_rule_replaces_the_sizes(open_store, answer, count):
    def rule(part):
        return answer if part.content_type == "image/png" else None

    pictures = (leaf(text, kind=b"Image/PNG") for text in (TEXT, base64.b64encode(b"tiny")))
    assert round_trip(open_store(), multipart(*pictures, TWO), rule).attachments == count


def test_a_rule_that_raises_stores_nothing(open_store, root):
    box = open_store().account(BOB, create=True).mailbox()
    with pytest.raises(ZeroDivisionError):
        box.save(multipart(ONE, TWO), rule=lambda part: 1 / 0)
    assert (list(box.messages()), disk.attachment_files(root)) == ([], [])


def test_an_attachment_is_not_opened_until_a_read_reaches_it(open_store, root):
    store, sent = open_store(), mail.with_attachment(FILE)
    stored = message(store, round_trip(store, sent))
    [link] = disk.references(root)
    link.rename(aside := root / "aside")
    start = sent.index(TEXT)
    with stored.open() as stream:
        assert stream.read(start) == sent[:start]
        stream.seek(start + len(TEXT))
        assert stream.read() == b"\r\n--edge--\r\n"
        stream.seek(start)
        with pytest.raises(DamagedError, match=f"{BOB} INBOX uid 1"):
            stream.read(1)
    aside.rename(link)


@pytest.mark.parametrize(
    ("content", "most"),
    [(noise(300_000), 300_200), (b"text " * 60_000, 1000)],
    ids=["noise", "text"],
)
def test_a_blob_is_never_much_larger_than_its_decoded_content(open_store, root, content, most):
    round_trip(open_store(), mail.with_attachment(content))
    assert disk.references(root)[0].stat().st_size < most
