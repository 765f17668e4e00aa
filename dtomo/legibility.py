"""Names as text. A file's name may hold any bytes, and must still be shown, drawn and sent as what it is."""

import re

_CONTROLS = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069]+")  # and those that turn text round
_NOT_UNICODE = re.compile(r"[\ud800-\udfff]")  # how Python keeps the bytes of a name that are not UTF-8


def encodable(text: str) -> str:
    r"""Text that UTF-8 can hold. A byte that is no character shows as \xe9."""
    return _NOT_UNICODE.sub(lambda found: f"\\x{ord(found[0]) & 0xFF:02x}", text)


def one_line(text: object) -> str:
    """Encodable, and without the characters that steer a terminal or that no font has."""
    return encodable(_CONTROLS.sub(" ", str(text)))
