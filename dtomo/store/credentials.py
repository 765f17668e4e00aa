"""Keeping the secrets in a URL out of what is stored, since results are handed on."""

import re
from typing import TypeVar, cast

Record = TypeVar("Record")

# A password may hold a slash or an @. A port is none.
_USER = re.compile(r"(?<=://)([^/\s:@]*:(?!\d*/)[^\s@]*@)?([^/\s]*@)?")
_QUERY = re.compile(r"(://[^\s?]*)\?[^\s'\"]*[^\s'\".,]")  # which holds a token or a signature


def without_credentials(record: Record) -> Record:
    """A text, or lists and dictionaries of texts, without the users, passwords and queries of the URLs in them."""
    if isinstance(record, str):
        return cast(Record, _QUERY.sub(r"\1", _USER.sub("", record)))
    if isinstance(record, dict):
        return cast(Record, {name: without_credentials(value) for name, value in record.items()})
    if isinstance(record, list | tuple):
        return cast(Record, [without_credentials(value) for value in record])
    return record


def without_its_query(name: str, location: str) -> str:
    """A `name` that was made of the end of `location`."""
    _, mark, query = location.partition("?")
    return name.replace(mark + query, "") if "://" in location else name
