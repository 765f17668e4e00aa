"""S3 that waits for a server which is away, as in a restart or a failover.

s3fs retries a request for some seconds, and only some kinds of failure. Here a whole operation is repeated, so a
reply that breaks off in the middle is covered too. Each may be done twice without harm.
"""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from functools import wraps
from math import inf
from typing import ParamSpec, TypeVar

import aiohttp
from botocore import exceptions as boto
from botocore.parsers import ResponseParserError
from s3fs import S3FileSystem

from dtomo.errors import OutOfReach

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

PATIENCE_SECONDS = 300.0
FIRST_CONTACT_SECONDS = 60.0  # for a server that has never answered, since its address may simply be wrong
QUIET_SECONDS = 10.0  # of waiting, before that is said
LONGEST_PAUSE_SECONDS = 5.0
RESIGNED_SECONDS = 60.0  # after giving up, in which the run's tidying does not wait all over again

_BROKEN_CONNECTION = (
    boto.ConnectionError,
    boto.HTTPClientError,
    boto.IncompleteReadError,
    ResponseParserError,
    aiohttp.ClientError,
    ConnectionError,
    TimeoutError,
)
# An upload is unknown once it is complete, so that is the answer when the reply to its last request was lost.
_PASSING_CODES = ("RequestTimeout", "SlowDown", "InternalError", "NoSuchUpload")

logger = logging.getLogger("dtomo")


class _Contact:
    """How this process has fared with the server. All its requests share that."""

    has_answered = False
    is_announced = False
    given_up_at = -inf

    def succeeded(self) -> None:
        self.has_answered = True
        self.is_announced = False
        self.given_up_at = -inf

    def failed(self, error: Exception, waited: float) -> None:
        """Raises if it is time to give up."""
        patience = PATIENCE_SECONDS if self.has_answered else min(FIRST_CONTACT_SECONDS, PATIENCE_SECONDS)
        cause = " ".join(f"{type(error).__name__}: {error}".split())
        if waited > patience:
            self.given_up_at = time.monotonic()
        if time.monotonic() - self.given_up_at < RESIGNED_SECONDS:
            raise OutOfReach(
                f"The S3 server has not answered for {patience:.0f} s ({cause}). When it is back, go on with --resume."
            ) from error
        if waited > QUIET_SECONDS and not self.is_announced:
            self.is_announced = True
            logger.warning("The S3 server does not answer. Waiting for up to %.0f s.", patience)


_contact = _Contact()


def _may_pass(error: BaseException) -> bool:
    """Whether it is the fault of the server or the network, and not of the request."""
    answer = error if isinstance(error, boto.ClientError) else error.__cause__  # s3fs makes an OSError of it
    if isinstance(answer, boto.ClientError):
        status = answer.response.get("ResponseMetadata", {}).get("HTTPStatusCode", 0)
        is_busy = status == 429 or (status >= 500 and status != 501)  # 501 is "not implemented"
        return is_busy or answer.response.get("Error", {}).get("Code") in _PASSING_CODES
    return isinstance(error, _BROKEN_CONNECTION) and "CERTIFICATE_VERIFY_FAILED" not in str(error)


def _patiently(operation: Callable[Arguments, Awaitable[Result]]) -> Callable[Arguments, Awaitable[Result]]:
    @wraps(operation)
    async def repeated(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        failing_since = None
        while True:
            try:
                result = await operation(*arguments, **keywords)
            except OutOfReach:  # of an operation that this one is made of
                raise
            except Exception as error:
                if not _may_pass(error):
                    _contact.succeeded()  # "no such key" is an answer too
                    raise
                failing_since = failing_since or time.monotonic()
                waited = time.monotonic() - failing_since
                _contact.failed(error, waited)
                await asyncio.sleep(min(0.1 + waited / 4, LONGEST_PAUSE_SECONDS))
            else:
                _contact.succeeded()
                return result

    return repeated


class PatientS3(S3FileSystem):
    """All that dtomo asks of S3 comes down to these operations. The reads of an opened file are not among them."""

    retries = 1
    config_kwargs: dict[str, object]

    def __init__(self, **options: object) -> None:
        super().__init__(**options)
        self.config_kwargs = {"retries": {"total_max_attempts": 2}} | self.config_kwargs

    _info = _patiently(S3FileSystem._info)
    _lsdir = _patiently(S3FileSystem._lsdir)
    _cat_file = _patiently(S3FileSystem._cat_file)
    _pipe_file = _patiently(S3FileSystem._pipe_file)
    _cp_file = _patiently(S3FileSystem._cp_file)
    _rm_file = _patiently(S3FileSystem._rm_file)
    _bulk_delete = _patiently(S3FileSystem._bulk_delete)


# Whoever changes the endpoint or the keys calls `S3FileSystem.clear_instance_cache`, and means these instances too.
PatientS3._cache = S3FileSystem._cache
