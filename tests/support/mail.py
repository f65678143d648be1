"""Build messages byte by byte, so that tests know exactly what was sent."""

import base64
import random


def noise(size, seed=0):
    return random.Random(seed).randbytes(size)


def wrapped(content, width=76, ending=b"\r\n"):
    text = base64.b64encode(content)
    return ending.join(text[at : at + width] for at in range(0, len(text), width))


def plain(subject="hello", body="Some text."):
    return f"From: alice@example.net\r\nSubject: {subject}\r\n\r\n{body}\r\n".encode()


def with_attachment(content, subject="a file", name="file.bin"):
    return (
        f"From: alice@example.net\r\nSubject: {subject}\r\nMIME-Version: 1.0\r\n"
        'Content-Type: multipart/mixed; boundary="edge"\r\n\r\n'
        "--edge\r\nContent-Type: text/plain\r\n\r\nSee the attachment.\r\n"
        f'--edge\r\nContent-Type: application/octet-stream; name="{name}"\r\n'
        "Content-Transfer-Encoding: base64\r\n\r\n"
    ).encode() + (wrapped(content) + b"\r\n--edge--\r\n")
