"""Several nodes on one bucket: what is collected, and what must never be."""

import shutil

import pytest

from store import ConflictError, UnavailableError
from store.attachments.objects import collect
from store.attachments.objects.node import this_boot
from tests.support import life, mail
from tests.support.life import BOB

FILES = [mail.with_attachment(mail.noise(20_000, seed)) for seed in range(3)]


def inbox(store):
    return store.account(BOB, create=True).mailbox()


def drop(store, uid):
    inbox(store).expunge(uid)
    return store.purge()


def needs(store):
    return sorted(str(node.needs) for node in store.nodes())


@pytest.fixture
def pair(shared):
    """Both hold the first file."""
    nodes = shared.node("a"), shared.node("b")
    for node in nodes:
        inbox(node).save(FILES[0])
    return nodes


def test_a_blob_goes_with_the_last_node_and_its_key_is_not_used_again(shared, pair):
    [key] = shared.blobs()
    drop(pair[0], 1)
    assert (shared.blobs(), inbox(pair[1]).message(1).read()) == ([key], FILES[0])
    assert (drop(pair[1], 1).attachments, shared.blobs()) == (1, [])
    inbox(pair[0]).save(FILES[0])
    assert [(x[:-16], x != key) for x in shared.blobs()] == [(key[:-16], True)]


def test_within_the_grace_a_blob_stays_and_is_used_again(shared):
    node = shared.node("a", grace=3600)
    inbox(node).save(FILES[0])
    assert drop(node, 1).attachments == 0
    assert inbox(node).save(FILES[0]).stored < 1000


def test_a_repeated_release_keeps_the_blob_for_good_and_is_reported(shared, pair):
    a, b = pair
    with inbox(a).message(1).open() as stream:
        links = stream.raw.record.links
    drop(a, 1)
    a._roots.attachments.shared.release(links)
    [key] = shared.blobs()
    for node in (a, b, a):
        assert key in node.purge().notices[-1]
    assert [(x.kind, key in x.problem) for x in b.check()] == [("notice", True)]
    assert inbox(b).message(1).read() == FILES[0]
    drop(b, 1)
    assert shared.blobs() == [key]


def test_a_delete_that_lands_late_misses_the_next_delivery(shared, pair, monkeypatch):
    a, b = pair
    drop(b, 1)
    bucket = a._roots.attachments.shared.node.bucket
    life.once_before(monkeypatch, bucket, "delete", lambda: inbox(b).save(FILES[0]))
    assert drop(a, 1).attachments == 1
    assert (inbox(b).message(2).read(), len(shared.blobs())) == (FILES[0], 1)


def test_a_collector_that_dies_is_finished_by_the_next(shared, pair, monkeypatch):
    drop(pair[1], 1)
    life.once_before(
        monkeypatch, pair[0]._roots.attachments.shared.node.bucket, "delete", life.crash
    )
    with pytest.raises(life.Crash):
        drop(pair[0], 1)
    assert (pair[1].purge().attachments, shared.blobs()) == (1, [])


def test_an_upload_that_lands_after_its_row_has_gone_is_collected(shared, pair):
    data = shared.read(key := shared.blobs()[0])
    shared.write("blobs/not-ours", b"x")
    for node in pair:
        drop(node, 1)
    shared.write(key, data)
    pair[0].purge()
    assert shared.blobs() == ["blobs/not-ours"]


@pytest.mark.parametrize("is_killed", [True, False])
def test_a_recount_is_exact_beside_a_delivery(shared, pair, monkeypatch, is_killed):
    """One is counted before the round begins, and never saved. Another begins after that."""
    a, other = pair[0], shared.node("a")
    attachments = other._roots.attachments
    [[early]] = attachments.add([attachments.content(_link(a))], 1).links

    def meanwhile():
        inbox(other).save(FILES[0])
        if not is_killed:
            attachments.abandon([early])

    life.once_before(monkeypatch, a._roots, "wait_out_leases", meanwhile)
    assert (a.recount(), a.recount()) == (1, 0)
    drop(pair[1], 1)
    assert (drop(a, 1).attachments, drop(a, 2).attachments) == (0, 1)


def _link(store):
    with inbox(store).message(1).open() as stream:
        return stream.raw.record.links[0]


def lose(shared):
    return lambda: shared.postgres.sql(
        shared.direct_ledger, "DROP SCHEMA public CASCADE; CREATE SCHEMA public"
    )


def dump(shared):
    dumped = shared.postgres.dump(shared.direct_ledger)
    return lambda: shared.postgres.restore(shared.direct_ledger, dumped)


def copy_files(shared):
    postgres, copy = shared.postgres, shared.postgres.data.with_name(shared.prefix)
    postgres.stop()
    shutil.copytree(postgres.data, copy)
    postgres.start()

    def put_back():
        postgres.stop()
        shutil.rmtree(postgres.data)
        copy.rename(postgres.data)
        postgres.start()

    return put_back


@pytest.mark.parametrize("prepare", [lose, dump, copy_files])
def test_after_a_lost_or_restored_ledger_nothing_goes_until_all_have_recounted(shared, prepare):
    a, b = shared.node("a"), shared.node("b")
    for each in FILES[:2]:
        inbox(a).save(each)
    b.verify_bucket()
    accident = prepare(shared)
    inbox(b).save(FILES[0])  # the ledger is about to forget this
    accident()
    inbox(a).save(FILES[2])
    inbox(a).expunge("1:2")
    for node in (a, b, a):
        assert node.purge().notices
    assert (len(shared.blobs()), needs(a)) == (3, ["recount"] * 2)
    assert [each.kind for each in b.check() if each.is_damage] == ["ledger"]
    a.recount()
    assert (a.purge().attachments, needs(a)) == (0, ["None", "recount"])
    b.recount()
    assert (a.purge().attachments, b.check()) == (1, [])
    assert [inbox(b).message(1).read(), inbox(a).message(3).read()] == FILES[::2]
    assert inbox(a).save(FILES[0]).stored < 1000


def test_after_a_mere_restart_the_usual_purges_are_enough(shared, pair):
    shared.postgres.stop()
    shared.postgres.start()
    assert (drop(pair[0], 1).problems, needs(pair[0])) == ([], ["None", "purge"])
    assert drop(pair[1], 1).attachments == 1


def test_a_ledger_that_the_nodes_have_left_collects_nothing(shared):
    old = shared.node("a")
    old.verify_bucket()
    shared.node("b").verify_bucket()
    new = shared.node("b", attachments_ledger=shared.postgres.new_database())
    inbox(new).save(FILES[0])
    assert old.purge().attachments == 0
    assert inbox(new).message(1).read() == FILES[0]


def test_a_node_that_comes_back_from_another_ledger_must_recount(shared, pair):
    drop(pair[1], 1)
    inbox(shared.node("b", attachments_ledger=shared.postgres.new_database())).save(FILES[0])
    shared.node("b").verify_bucket()
    assert (drop(pair[0], 1).attachments, needs(pair[0])) == (0, ["None", "recount"])


def test_a_primary_that_a_node_has_left_for_its_standby_collects_nothing(shared, pair, tmp_path):
    postgres = shared.postgres
    postgres.stop()
    with type(postgres)(tmp_path / "standby") as standby:
        standby.stop()
        shutil.rmtree(standby.data)
        shutil.copytree(postgres.data, standby.data)
        standby.start()
        postgres.start()
        assert [node.purge().problems for node in pair] == [[], []]
        ports = (f":{each.address[1]}/" for each in (postgres, standby))
        b = shared.node("b", attachments_ledger=shared.direct_ledger.replace(*ports))
        inbox(b).save(FILES[1])
        assert (pair[0].purge().attachments, needs(pair[0])) == (0, ["None", "purge"])
    shutil.rmtree(standby.data)


@pytest.mark.parametrize("other", ["another machine", this_boot()], ids=["elsewhere", "beside"])
def test_a_clone_is_found_out_before_anything_goes(other, shared, tmp_path, monkeypatch):
    (original := shared.node("a", grace=1e-6)).verify_bucket()
    shutil.copytree(tmp_path / "a", tmp_path / "clone")
    inbox(original).save(FILES[0])

    def switch(boot, leaving, coming):
        monkeypatch.setattr("store.attachments.objects.node.this_boot", lambda: boot)
        (tmp_path / "a").rename(tmp_path / leaving)
        (tmp_path / coming).rename(tmp_path / "a")
        return shared.node("a", grace=1e-6)

    boot = this_boot()
    assert switch(other, "original", "clone").purge().attachments == 0
    assert "another copy" in switch(boot, "clone", "original").purge().problems[0]
    assert switch(other, "original", "clone").purge().attachments == 0
    (original := switch("after a reboot", "clone", "original")).adopt()
    assert (original.purge().problems, inbox(original).message(1).read()) == ([], FILES[0])


def test_mail_that_was_carried_to_another_node_waits_for_its_count(shared, tmp_path):
    a, b = (shared.node(name, grace=1e-6) for name in "ab")
    for each in FILES[:2]:
        inbox(a).save(each)
    b.verify_bucket()
    (tmp_path / "a/users").rename(tmp_path / "b/users")
    a = shared.node("a", grace=1e-6)
    a.give_up(BOB)
    assert [a.purge().attachments for _ in range(2)] == [0, 0]
    b.recount()
    assert (b.purge().attachments, drop(b, 1).attachments, a.purge().attachments) == (0, 1, 0)
    assert inbox(b).message(2).read() == FILES[1]


def test_one_node_lists_the_bucket_in_each_grace(shared, monkeypatch):
    a, b = (shared.node(name, grace=3600) for name in "ab")
    inbox(a).save(FILES[0])
    b.verify_bucket()
    listings, record = [], collect._record_listed
    monkeypatch.setattr(collect, "_record_listed", lambda *given: listings.append(record(*given)))
    bucket = a._roots.attachments.shared.node.bucket
    pages = bucket.pages
    monkeypatch.setattr(
        bucket, "pages", lambda below: (below == "blobs/" and b.purge(), pages(below))[1]
    )
    assert (a.purge().problems, len(listings)) == ([], 1)


def test_a_node_that_crashed_while_joining_is_finished_by_its_purge(shared, pair, tmp_path):
    shared.node("c").verify_bucket()
    shutil.rmtree(tmp_path / "c/bucket")
    shared.postgres.stop()
    shared.postgres.start()
    for node in (*pair, shared.node("c")):
        node.purge()
    assert needs(pair[0]) == ["None"] * 3


def test_an_old_worker_does_not_bring_back_a_node_that_has_left(shared, pair):
    (worker := shared.node("c")).verify_bucket()
    [own] = (each.id for each in worker.nodes() if each.is_this)
    shared.node("c", attachments_root=None).retire(own)
    with pytest.raises(UnavailableError, match="has left"):
        inbox(worker).save(FILES[1])
    assert needs(pair[0]) == ["None"] * 2


def test_a_stray_or_damaged_entry_can_be_mended(shared, pair):
    shared.write("nodes/README", b"")
    assert needs(pair[0]) == ["None", "None"]
    [own] = (each.id for each in pair[0].nodes() if each.is_this)
    shared.write(f"nodes/{own}", b"rubbish")
    assert "attachments adopt" in shared.node("a").purge().problems[0]
    pair[0].adopt()
    assert needs(pair[1]) == ["None", "None"]


def test_a_node_does_not_leave_under_a_delivery(shared, monkeypatch):
    (server := shared.node("a")).verify_bucket()
    leaving = shared.node("a", attachments_root=None)
    bucket = leaving._roots.attachments.shared.node.bucket
    life.once_before(monkeypatch, bucket, "delete", lambda: inbox(server).save(FILES[0]))
    with pytest.raises(ConflictError, match="still has"):
        leaving.retire(leaving.nodes()[0].id)
    assert (leaving.purge().attachments, inbox(leaving).message(1).read()) == (0, FILES[0])


def test_a_copy_of_a_node_releases_nothing_until_it_adopts(shared, pair, tmp_path):
    drop(pair[1], 1)
    shutil.copytree(tmp_path / "a", tmp_path / "copy")
    copy = shared.node("copy")
    assert "attachments adopt" in drop(copy, 1).problems[0]
    assert (pair[1].purge().attachments, inbox(pair[0]).message(1).read()) == (0, FILES[0])
    inbox(pair[0]).expunge(1)
    copy.adopt()
    assert copy.purge().attachments == 1
    with pytest.raises(UnavailableError, match="belongs to"):
        inbox(pair[0]).save(FILES[1])
    shutil.rmtree(tmp_path / "a")


def test_a_retired_node_gives_up_its_references_and_adds_no_more(shared, pair, tmp_path):
    a, b = pair
    own, other = sorted(a.nodes(), key=lambda node: not node.is_this)
    with pytest.raises(ConflictError, match="attachments move"):
        a.retire(own.id)
    a.retire(other.id)
    with pytest.raises(UnavailableError, match="retired"):
        inbox(b).save(FILES[1])
    assert (a.nodes(), drop(a, 1).attachments) == ([own], 1)
    shutil.rmtree(tmp_path / "b")


def test_a_bucket_without_its_marker_is_away_and_not_new(shared, pair):
    keys = shared.keys()
    kept = {key: shared.read(key) for key in keys}
    for key in kept:
        shared.remove(key)
    node = shared.node("a")
    for action in (inbox(node).message(1).read, lambda: inbox(node).save(FILES[1])):
        with pytest.raises(UnavailableError, match="check the endpoint"):
            action()
    assert shared.keys() == []
    for key, data in kept.items():
        shared.write(key, data)


def test_a_repeat_uploads_nothing_and_a_range_downloads_little(shared):
    big, relay = mail.with_attachment(mail.noise(12 << 20)), shared.s3_relay
    inbox(shared.node("a")).save(big)
    sent = relay.sent
    inbox(node := shared.node("b")).save(big)
    assert relay.sent - sent < 50_000
    received = relay.received
    with inbox(node).message(1).open() as stream:
        stream.seek(15_000_000)
        assert stream.read(100) == big[15_000_000:15_000_100]
    assert relay.received - received < 1_100_000
