"""How commands print. Results go to standard output, and progress and notices to standard error."""

import codecs
import io
import json
import sys
from collections.abc import Mapping

from dtomo.legibility import one_line

MISTAKE = 2  # the status with which a command leaves after one

_SYMBOLS = {"→": "->", "−": "-", "×": "x", "·": "*", "‖": "|", "≥": ">=", "≤": "<=", "≈": "~", "±": "+-", "…": "..."}
_RAISED = {"²": "^2", "³": "^3", "ᵀ": "^T", "°": " deg", "√": "sqrt "}
_LETTERS = {"α": "alpha", "β": "beta", "δ": "delta", "λ": "lambda", "ρ": "rho", "σ": "sigma", "τ": "tau", "µ": "u"}
_SPELLINGS = str.maketrans(_SYMBOLS | _RAISED | _LETTERS)


def plain(text: object) -> str:
    """One line, in which a file's name cannot steer the terminal."""
    return one_line(text)


def suit_code_pages() -> None:
    """Have what the output's encoding lacks spelled out. On Windows that is a code page, whenever output is piped."""
    codecs.register_error("dtomo", _spelled_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="dtomo")


def _spelled_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    lacking = error.object[error.start : error.end].translate(_SPELLINGS)
    return lacking.encode("ascii", "backslashreplace").decode(), error.end


def tell(text: str) -> None:
    print(plain(text), file=sys.stderr, flush=True)


def show(facts: Mapping[str, str | None]) -> None:
    for name, value in facts.items():
        if value is not None:
            print(f"{name:<10} {plain(value)}", flush=True)


def show_file(text: str) -> None:
    """The content of a file, which is UTF-8 whatever the terminal's encoding."""
    if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
        sys.stdout.reconfigure(encoding="utf-8")
    print(text, end="", flush=True)


def show_json(document: Mapping[str, object]) -> None:
    from dtomo.store.files import strict_json

    print(json.dumps(strict_json(document)), flush=True)
