"""MIME parts built by hand, and Hypothesis strategies for mail that is nearly well formed."""

from itertools import pairwise

from hypothesis import strategies as st

from tests.support.mail import noise, wrapped


def leaf(body, encoding=b"base64", kind=b"application/octet-stream"):
    return b"Content-Type: %s\r\nContent-Transfer-Encoding: %s\r\n\r\n%s" % (kind, encoding, body)


def multipart(*parts, boundary=b"edge", preamble=b"", close=True, epilogue=b""):
    header = b'Content-Type: multipart/mixed; boundary="%s"\r\n\r\n' % boundary
    body = b"\r\n".join(b"--%s\r\n%s" % (boundary, part) for part in parts)
    return header + preamble + body + (b"\r\n--%s--" % boundary if close else b"") + epilogue


def forwarded(message):
    return b"Content-Type: message/rfc822\r\n\r\n" + message


def cut(data, points):
    return [data[start:stop] for start, stop in pairwise([0, *sorted(points), len(data)])]


def every_cut(data):
    """Byte by byte, and in two at every point."""
    return [cut(data, range(len(data))), *(cut(data, [at]) for at in range(len(data) + 1))]


def chunked(strategy):
    def cuts(data):
        return st.lists(st.integers(0, len(data)), max_size=8).map(lambda at: cut(data, at))

    return strategy.flatmap(cuts)


def soup(*words, max_size=40):
    return st.lists(st.sampled_from(words), max_size=max_size).map(b"".join)


_SCRAPS = soup(b"\r\n", b"\n", b"\r", b" ", b"=", b"A", b"QR==", b"--", b"\n--a", b"\0", max_size=4)


@st.composite
def marred(draw, strategy):
    """With a few stretches replaced by what a parser might trip over."""
    data = draw(strategy)
    for _ in range(draw(st.integers(0, 2))):
        at = len(data) - draw(st.integers(0, len(data)))
        data = data[:at] + draw(_SCRAPS) + data[at + draw(st.integers(0, 3)) :]
    return data


BASE64 = marred(
    st.builds(
        wrapped,
        st.builds(noise, st.integers(0, 700), st.integers(0, 3)),
        st.sampled_from([76, 72, 64, 75, 10, 4, 3, 1, 10_000]),
        st.sampled_from([b"\r\n", b"\n", b"\r", b" \r\n", b"\r\r\n"]),
    )
)
_LEAVES = st.builds(leaf, BASE64) | st.builds(leaf, st.binary(max_size=200), st.just(b"binary"))


def _containers(inner):
    return st.builds(forwarded, inner) | st.builds(
        lambda parts, **form: multipart(*parts, **form),
        st.lists(inner, min_size=1, max_size=3),
        boundary=st.sampled_from([b"a", b"ab", b"a--", b"-"]),
        preamble=st.sampled_from([b"", b"before\r\n"]),
        close=st.booleans(),
        epilogue=_SCRAPS,
    )


_TREES = st.recursive(_LEAVES, _containers, max_leaves=5)
MESSAGES = marred(_TREES | _TREES.map(lambda data: data.replace(b"\r\n", b"\n")))
