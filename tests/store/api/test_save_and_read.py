import io

from store import NotFoundError, Target
from tests.support import disk, mail


def test_a_message_comes_back_after_reopening(open_store):
    sent = mail.with_attachment(mail.noise(50_000))
    store = open_store()
    saved = store.account("bob@example.org", create=True).mailbox().save(io.BytesIO(sent))
    store.close()
    message = open_store(read_only=True).account("Bob@Example.ORG").mailbox().message(saved.uid)
    assert (message.read(), message.size, message.guid) == (sent, len(sent), saved.guid)


def test_recipients_share_an_attachment_and_keep_their_own_prefix(open_store, root):
    sent = mail.with_attachment(mail.noise(50_000))
    store = open_store()
    users = ["bob@example.org", "carol@example.org"]
    with store.receive() as intake:
        intake.write(sent)
        intake.save([Target(user, prefix=user.encode()) for user in users])
    for user in users:
        assert store.account(user).mailbox().message(1).read() == user.encode() + sent
    assert (disk.blob_count(root), len(disk.references(root))) == (1, 2)


def test_one_bad_target_fails_alone_and_keeps_no_reference(open_store, root):
    with open_store().receive() as intake:
        intake.write(mail.with_attachment(mail.noise(50_000)))
        bad, good = intake.save([Target("bob@example.org", "Nowhere"), Target("bob@example.org")])
    assert isinstance(bad, NotFoundError)
    assert good.uid == 1
    assert len(disk.references(root)) == 1
