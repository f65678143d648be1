import base64

import dkim
import pytest
from nacl.signing import SigningKey

from store import DamagedError, Target
from store.dbox.records.assembly import Assembly
from tests.support import disk, mail
from tests.support.saving import BOB, CAROL, DAVE, deliver, failing, inbox, message, round_trip

KEY = SigningKey(bytes(32))
RECORD = b"v=DKIM1; k=ed25519; p=" + base64.b64encode(bytes(KEY.verify_key))
KEYS = {"s._domainkey.example.net": RECORD}
UNSIGNED = mail.with_attachment(mail.noise(30_000))


def signed(sent=UNSIGNED, form=b"relaxed", **options):
    key = base64.b64encode(bytes(KEY))
    options |= {"canonicalize": (form, form), "signature_algorithm": b"ed25519-sha256"}
    return dkim.sign(sent, b"s", b"example.net", key, **options) + sent


def results_of(saved):
    return [each.result for each in saved.dkim]


def break_reassembly(monkeypatch, change=bytes.swapcase):
    piece = Assembly._from_attachment
    monkeypatch.setattr(Assembly, "_from_attachment", lambda *given: change(piece(*given)))


@pytest.mark.parametrize("form", [b"simple", b"relaxed"])
@pytest.mark.parametrize(("mode", "results"), [("off", []), ("body", []), ("full", ["pass"])])
def test_sound_signed_mail_is_split_and_only_full_asks_for_keys(open_store, form, mode, results):
    asked = []
    store = open_store(dkim_check=mode, dkim_keys=lambda name: asked.append(name) or KEYS[name])
    saved = round_trip(store, signed(form=form))
    assert (saved.attachments, saved.fell_back, len(asked)) == (1, False, len(results))
    assert results_of(saved) == results
    assert message(open_store(), saved).dkim() == list(saved.dkim)


FAULTS = {"other bytes": bytes.swapcase, "too few": lambda data: data[1:], "bug": lambda _: 1 / 0}


@pytest.mark.parametrize("fault", FAULTS.values(), ids=FAULTS)
@pytest.mark.parametrize(("mode", "results"), [("body", []), ("full", ["pass"])])
def test_broken_reassembly_stores_whole_for_every_recipient(
    open_store, root, monkeypatch, caplog, fault, mode, results
):
    break_reassembly(monkeypatch, fault)
    store, sent = open_store(dkim_check=mode, dkim_keys=KEYS.get), signed()
    for saved in deliver(store, sent, [BOB, CAROL, DAVE]):
        assert (saved.fell_back, saved.attachments, results_of(saved)) == (True, 0, results)
        assert message(store, saved).read() == sent
    assert disk.attachment_files(root) == []
    assert caplog.text.count("stored whole") == 1


def test_a_fall_back_spares_the_blob_that_other_mail_has(open_store, root, monkeypatch):
    round_trip(store := open_store(), UNSIGNED)
    before, sent = disk.attachment_files(root), signed()
    with monkeypatch.context() as patch:
        break_reassembly(patch)
        assert round_trip(store, sent).fell_back
    assert (disk.attachment_files(root), inbox(store)) == (before, {1: UNSIGNED, 2: sent})


def test_a_fall_back_holds_for_recipients_in_later_batches(open_store, root, monkeypatch):
    monkeypatch.setattr("store.dbox.save.batch._LINKS_AT_ONCE", 1)
    break_reassembly(monkeypatch)
    store, sent = open_store(), signed()
    with store.receive() as intake:
        intake.write(sent)
        results = intake.save([Target(user, prefix=b"X: y\r\n") for user in (BOB, CAROL, DAVE)])
    assert [message(store, saved).read() for saved in results] == [b"X: y\r\n" + sent] * 3
    assert disk.attachment_files(root) == []


@pytest.mark.parametrize("length", [False, True], ids=["body hash", "digest"])
def test_the_check_does_not_rely_on_the_readers_own(open_store, monkeypatch, caplog, length):
    head, blank, body = UNSIGNED.partition(b"\r\n\r\n")
    sent = signed(head + blank + body[:8], length=True) + body[8:] if length else signed()
    monkeypatch.setattr(Assembly, "_check", lambda *_: None)
    break_reassembly(monkeypatch)
    assert round_trip(open_store(), sent).fell_back
    assert ("digest differs" if length else "body hash differs") in caplog.text


@pytest.mark.parametrize(
    ("mode", "sent"), [("off", signed()), ("body", UNSIGNED)], ids=["off", "plain"]
)
def test_unchecked_mail_meets_broken_reassembly_as_loud_damage(open_store, monkeypatch, mode, sent):
    store = open_store(dkim_check=mode)
    with monkeypatch.context() as patch:
        break_reassembly(patch)
        [saved] = deliver(store, sent)
        with pytest.raises(DamagedError, match="digest"):
            message(store, saved).read()
    assert (saved.fell_back, saved.attachments) == (False, 1)


def test_mail_that_reads_back_wrong_even_whole_is_refused(open_store, root, monkeypatch):
    (store := open_store()).account(BOB, create=True)
    piece = Assembly.piece
    monkeypatch.setattr(Assembly, "piece", lambda *given: piece(*given).swapcase())
    assert isinstance(deliver(store, signed())[0], DamagedError)
    assert (inbox(store), disk.attachment_files(root)) == ({}, [])


BROKEN = {
    "body changed": (signed() + b"A footer\r\n", "fail"),
    "header changed": (signed().replace(b"a file", b"[list] a file"), "fail"),
    "unknown key": (signed().replace(b"s=s;", b"s=t;"), "permerror"),
    "empty length": (signed().replace(b"v=1;", b"v=1; l=;"), "permerror"),
    "no tags": (b"DKIM-Signature: \xff\r\n" + UNSIGNED, "permerror"),
    "odd tags": (b"DKIM-Signature: bh=A; l=-1; c=/; a=md5\r\n" + UNSIGNED, "permerror"),
    "huge field": (signed().replace(b" h=", b" h=x" + b" " * 9000 + b"y:"), "permerror"),
    "huge header": (b"X: y" + b"\r\n z" * 40_000 + b"\r\n" + signed(), "permerror"),
}


@pytest.mark.parametrize(("sent", "result"), BROKEN.values(), ids=BROKEN)
def test_a_signature_that_was_broken_on_arrival_is_delivered_and_split(open_store, sent, result):
    for mode, results in ("body", []), ("full", [result]):
        saved = round_trip(open_store(dkim_check=mode, dkim_keys=KEYS.get), sent)
        assert (saved.fell_back, saved.attachments, results_of(saved)) == (False, 1, results)


def test_a_failing_key_lookup_does_not_hold_up_mail(open_store):
    store = open_store(dkim_check="full", dkim_keys=failing("ETIMEDOUT"))
    assert results_of(round_trip(store, signed(mail.plain()))) == ["temperror"]


def test_a_flood_of_signatures_is_verified_only_in_part(open_store):
    store, field = open_store(dkim_check="full", dkim_keys=KEYS.get), signed()[: -len(UNSIGNED)]
    assert results_of(round_trip(store, field * 50 + UNSIGNED)) == ["pass"] * 5
