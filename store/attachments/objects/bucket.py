"""Objects below one prefix of an S3 bucket. All trouble is UnavailableError, and names no secret.

An upload is one streamed PUT. A multipart one that is cut short would leave hidden parts behind.
"""

import io
import threading
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, TypeVar

import botocore.session
from botocore import exceptions
from botocore.config import Config
from botocore.exceptions import BotoCoreError, ClientError
from botocore.parsers import ResponseParserError
from urllib3.exceptions import HTTPError

from store.attachments.objects.circuit import Circuit, TransientError
from store.errors import UnavailableError
from store.header import Source

T = TypeVar("T")
_VARIABLES = {
    "region": ("region", ["AWS_REGION", "AWS_DEFAULT_REGION"], "us-east-1", None),
    "endpoint": (None, ["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT"], None, None),
}
_PASSING = (400, 408, 409, 429)  # and every 5xx. S3 gives 400 for a slow or garbled body.
ARCHIVED = "InvalidObjectState"
# Answers to a GET that may be about that object alone. Throttling by KMS is not among them.
_REFUSALS = (
    ARCHIVED,
    "AccessDenied",  # its owner, its tags, or the policy of its KMS key
    "InvalidRequest",  # it was encrypted with a customer's key (SSE-C)
    "KMS.AccessDeniedException",
    "KMS.DisabledException",
    "KMS.InvalidKeyUsageException",
    "KMS.KMSInvalidStateException",
    "KMS.NotFoundException",
)
_STEP, _IN_MEMORY = 32 << 10, 2 << 20
_REASONS: dict[Any, str] = {
    (exceptions.NoCredentialsError, exceptions.PartialCredentialsError): (
        "there are no keys; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"
    ),
    exceptions.SSLError: "TLS has failed; check the endpoint and AWS_CA_BUNDLE",
    (exceptions.ConnectTimeoutError, exceptions.ReadTimeoutError, TimeoutError): "it is too slow",
    exceptions.EndpointConnectionError: "there is no connection to its endpoint",
    (exceptions.ConnectionClosedError, exceptions.ResponseStreamingError, HTTPError): (
        "the connection was lost"
    ),
    exceptions.IncompleteReadError: "its answer was cut short",
}


class RefusedError(UnavailableError):
    """A GET was refused, for this object or for the whole bucket. A retry will not help."""

    def __init__(self, message: str, code: str) -> None:
        super().__init__(message)
        self.code = code


class _Deadline:
    """A service that trickles is as good as down: each MiB gets the timeout once more."""

    def __init__(self, timeout: float, size: int) -> None:
        self._at = time.monotonic() + timeout * (1 + (size >> 20))

    def check(self) -> None:
        if time.monotonic() > self._at:
            raise TimeoutError


class _Body(io.RawIOBase):
    def __init__(self, head: bytes, rest: Source, size: int, deadline: _Deadline) -> None:
        self._head, self._rest, self._size, self._deadline = head, rest, size, deadline
        self._at = 0

    def read(self, size: int = -1) -> bytes:
        self._deadline.check()
        stop = self._size if size < 0 else min(self._at + size, self._size)
        data = self._head[self._at : stop]
        if (start := self._at + len(data)) < stop:
            data += self._rest.read(start - len(self._head), stop - start)
        self._at += len(data)
        return data

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._at = offset + (0, self._at, self._size)[whence]
        return self._at

    def seekable(self) -> bool:
        return True


class Bucket:
    def __init__(self, url: str, timeout: float) -> None:
        self.url = url
        self._name, _, prefix = url.removeprefix("s3://").partition("/")
        self._prefix = f"{prefix}/" if prefix else ""
        self._timeout = timeout
        self._circuit = Circuit(timeout)
        self._connecting = threading.Lock()
        self._client: Any = None

    def _connect(self) -> Any:
        session = botocore.session.Session(_VARIABLES)
        config = Config(
            connect_timeout=self._timeout,
            read_timeout=self._timeout,
            retries={"total_max_attempts": 1},
            max_pool_connections=64,
            parameter_validation=False,
            s3={"payload_signing_enabled": True},  # so the service checks what it has received
            request_checksum_calculation="when_required",  # not every service knows these
            response_checksum_validation="when_required",
        )
        endpoint = session.get_config_variable("endpoint")
        return session.create_client("s3", endpoint_url=endpoint, config=config)

    def _call(self, action: Callable[[Any], T]) -> T:
        return self._circuit.call(partial(self._attempt, action))

    def _attempt(self, action: Callable[[Any], T]) -> T:
        try:
            with self._connecting:
                client = self._client = self._client or self._connect()
            return action(client)
        except ClientError as error:  # its text may quote the access key
            status, code = _status(error), _code(error)
            kind = TransientError if status >= 500 or status in _PASSING else UnavailableError
            raise kind(f"{self.url} answers {status} {code}") from None
        except (BotoCoreError, HTTPError, ResponseParserError, TimeoutError, ValueError) as error:
            if isinstance(error, exceptions.NoCredentialsError):
                self._client = None  # it would never look for them again
            raise TransientError(f"{self.url} cannot be reached: {_reason(error)}") from None

    def _where(self, key: str) -> dict[str, str]:
        return {"Bucket": self._name, "Key": self._prefix + key}

    def get(self, key: str, offset: int = 0, size: int = 1 << 16) -> tuple[bytes, int] | None:
        """A range of an object, and where the object ends. None if it is not there."""
        return self._call(partial(self._get, key, offset, size))

    def _get(self, key: str, offset: int, size: int, client: Any) -> tuple[bytes, int] | None:
        deadline, pieces = _Deadline(self._timeout, size), []
        try:
            found = client.get_object(
                **self._where(key), Range=f"bytes={offset}-{offset + size - 1}"
            )
        except ClientError as error:
            if _status(error) == 416:
                return b"", offset
            code = _code(error)
            if code == "NoSuchKey":
                return None
            if code in _REFUSALS and _status(error) < 500:
                message = f"{self.url} answers {_status(error)} {code} for {key}"
                if code == ARCHIVED:
                    message += ", which is archived; restore that object in S3"
                raise RefusedError(message, code) from None
            raise
        for piece in found["Body"].iter_chunks(_STEP):
            deadline.check()
            pieces.append(piece)
        data = b"".join(pieces)
        if "ContentRange" not in found:  # it has ignored the range
            return data[offset : offset + size], len(data)
        return data, int(found["ContentRange"].rpartition("/")[2])

    def put(self, key: str, head: bytes, rest: Source | None = None, more: int = 0) -> None:
        """The object is `head`, then `more` bytes of `rest`. It is whole or absent."""
        size = len(head) + more

        def put(client: Any) -> None:
            body = _Body(head, rest, size, _Deadline(self._timeout, size)) if rest else head
            if isinstance(body, _Body) and size <= _IN_MEMORY:
                body = body.read()  # spares the round trip of Expect: 100-continue
            client.put_object(**self._where(key), Body=body, ContentLength=size)

        self._call(put)

    def delete(self, key: str) -> None:
        self._call(lambda client: client.delete_object(**self._where(key)))

    def pages(self, below: str) -> Iterator[dict[str, int]]:
        """Keys with their sizes."""
        query = {"Bucket": self._name, "Prefix": self._prefix + below}
        while True:
            page = self._call(lambda client: client.list_objects_v2(**query))
            found = page.get("Contents", ())
            yield {each["Key"].removeprefix(self._prefix): each["Size"] for each in found}
            if not page.get("IsTruncated"):
                return
            query["ContinuationToken"] = page["NextContinuationToken"]


def _reason(error: Exception) -> str:
    """Never its own text, which may quote the endpoint or a header, with the keys in them."""
    known = (text for kinds, text in _REASONS.items() if isinstance(error, kinds))
    return next(known, f"{type(error).__name__}; check the AWS_* variables")


def _code(error: Any) -> str:
    return str(error.response.get("Error", {}).get("Code"))


def _status(error: Any) -> int:
    return int(error.response.get("ResponseMetadata", {}).get("HTTPStatusCode", 500))
