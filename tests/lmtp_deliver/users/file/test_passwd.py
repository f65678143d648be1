from pathlib import Path

import pytest

from lmtp_deliver.errors import SettingsError
from lmtp_deliver.users.file.passwd import NO_PASSWORD, UserLine, new_line, parse

BOB = "bob@example.org"


def users(text):
    return list(parse(text, Path("users")))


@pytest.mark.parametrize(
    ("extra", "quota"),
    [
        ("", None),
        ("userdb_quota_rule=*:storage=1G", 1 << 30),
        ("userdb_quota_rule=*:storage=100", 100 << 10),
        ("userdb_quota_rule=*:bytes=100", 100),
        ("userdb_quota_rule=*:storage=0", 0),
        ("userdb_quota_rule=*:messages=5:storage=2M userdb_quota_rule2=Trash:storage=+1M", 2 << 20),
        ("userdb_quota_rule=*:messages=5", None),
        ("userdb_mail=maildir:~/Maildir nologin= userdb_quota_storage_size=100 nice=1", 100),
        ("userdb_quota_storage_size=unlimited", 0),
        (" USERDB_QUOTA_RULE = * : Storage = 1 GiB\t", 1 << 30),
        (":userdb_quota_storage_size=2 k", 2 << 10),
    ],
)
def test_quota_is_read_as_it_was_meant(extra, quota):
    [bob] = users(f"{BOB}:{{PLAIN}}x:1:1:Bob B.:/home/bob::{extra}")
    assert bob.quota == quota


def test_comments_and_odd_spacing_hide_nobody():
    text = "# staff\n\n  Bob@Example.ORG :x\n\t# more\n\ufeffjo\u0308rg@bücher.example"
    assert users(text) == [
        UserLine(BOB, 3, None, "x"),
        UserLine("jörg@xn--bcher-kva.example", 5, None, ""),
    ]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("bob:secret", "address"),
        (":secret", "address"),
        (f"{BOB} secret", "address"),
        (f"{BOB};secret", "address"),
        (f"alice@example.org,{BOB}", "address"),
        ("\0\0\0", "address"),
        (f"{BOB}:secret:::userdb_quota_rule=*:storage=1G", "7 colons"),
        (f"{BOB}:secret::::::userdb_quota_rule=1G", "not a quota rule"),
        (f"{BOB}:secret::::::userdb_quota_rule=*:storge=1G", "not a limit"),
        (f"{BOB}:secret::::::userdb_quota_rule=*:storage=1,5G", "not a size"),
        (f"{BOB}:secret::::::userdb_quota_storage_size=", "not a size"),
    ],
)
def test_malformed_line_is_named_without_its_password(line, cause):
    with pytest.raises(SettingsError, match=f"^users, line 2: .*{cause}") as caught:
        users(f"carol@example.org\n{line}\n")
    assert "secret" not in str(caught.value)


@pytest.mark.parametrize("quota", [None, 0, 1000, 1024, 1536, 5 << 30])
def test_written_quota_reads_back(quota):
    assert users(new_line(BOB, "x", quota)) == [UserLine(BOB, 1, quota, "x")]


@pytest.mark.parametrize(
    "rest",
    [
        "::::::nologin",
        "::::::userdb_quota_rule=*:storage=1G NoLogin=y reason=Gone",
        "::::::allow_nets = 192.0.2.0/24,2001:db8::/32",
        "::::::allow_real_nets=192.0.2.1",
        "::::::fail",
        "::::::deny=yes",
        "::::::nopassword=y",
        "::::::proxy=y host=192.0.2.1",
        ":::::::nologin",
        ":::::nologin",
        ":allow_nets=192.0.2.1",
    ],
)
def test_restriction_that_is_not_implemented_lets_nobody_in(rest):
    assert users(f"{BOB}:{{PLAIN}}secret{rest}")[0].password == NO_PASSWORD


def test_fields_that_only_look_like_restrictions_lock_nobody_out():
    [bob] = users(f"{BOB}: {{PLAIN}}fail :1:1:Deny Fail:/proxy:/sbin/nologin:userdb_a=fail failed")
    assert bob.password == "{PLAIN}fail "
    assert "fail" not in repr(bob)
