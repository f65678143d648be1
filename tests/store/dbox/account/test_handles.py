"""The handles are the only way to the indexes, and last only as long as their locks."""

import pytest

from store.dbox.account.operations import Subscribe
from store.dbox.account.transaction import Transaction
from tests.support.saving import BOB


@pytest.fixture
def account(open_store):
    return open_store().account(BOB, create=True)


def test_write_handle_cannot_be_used_after_the_lock_is_released(account):
    with account._account.locked() as indexes:
        pass
    with pytest.raises(AttributeError):
        indexes.run(Transaction(Subscribe("INBOX", True)))
    assert account.subscriptions() == []


def test_transaction_that_is_logged_but_never_finished_is_not_passed_over(account):
    with account._account.locked() as indexes:
        indexes.log_weak(Transaction(Subscribe("INBOX", True)))
    assert account.subscriptions() == ["INBOX"]
