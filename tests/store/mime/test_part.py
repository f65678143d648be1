import pytest
from hypothesis import given

from store.mime import part
from tests.support import shapes


def parse(header):
    return part.parse_part(0, header + b"\r\n\r\n", "text/plain")


@pytest.mark.parametrize(
    "value",
    [
        b"multipart/mixed; boundary=a.b",
        b'Multipart/Mixed;BOUNDARY = "a.b"',
        b'multipart/mixed;\r\n\t boundary="a\\.b "',
        b"(why) multipart / mixed boundary=a.b",
        b'multipart/mixed; x="; boundary=no"; boundary=a.b; boundary=late',
        b'multipart/mixed; boundary*1=".b"; boundary*0=a',
        b"multipart/mixed; boundary*=us-ascii'en'a%2Eb",
        b"multipart/mixed; boundary*0*=''a; boundary*1*=%2Eb",
    ],
)
def test_a_boundary_is_read_however_it_is_written(value):
    found = parse(b"X-Content-Type: text/html\r\ncontent-type : " + value)
    assert (found.content_type, found.boundary) == ("multipart/mixed", b"a.b")


def test_a_boundary_on_a_leaf_does_not_make_it_a_multipart():
    assert parse(b"Content-Type: image/png; boundary=a").boundary is None


@given(shapes.soup(*b"a / ; = \" \\ * *0 ' % %ff \xff ( ) boundary name".split(), b" ", b"\r\n "))
def test_a_malformed_field_still_gives_an_answer(value):
    assert parse(b"Content-Type: multipart/x;" + value).content_type == "multipart/x"


@pytest.mark.timeout(30)
def test_white_space_in_fields_does_not_cost_quadratic_time():
    header = b"Content-Type: a/b;" + b" " * 16_000 + b"x; name=n"
    assert {parse(header).filename for _ in range(1000)} == {"n"}
