"""How commands print. Results go to standard output, and progress and notices to standard error."""

import json
import re
import sys
from collections.abc import Mapping

MISTAKE = 2  # the status with which a command leaves after one


def plain(text: object) -> str:
    """One line, in which a file's name cannot steer the terminal."""
    printable = re.sub(r"[\x00-\x1f\x7f-\x9f]+", " ", str(text))
    return printable.encode(errors="replace").decode()


def note(text: str) -> None:
    print(plain(text), file=sys.stderr, flush=True)


def show(facts: Mapping[str, str | None]) -> None:
    for name, value in facts.items():
        if value is not None:
            print(f"{name:<10} {plain(value)}", flush=True)


def show_json(document: Mapping[str, object]) -> None:
    from dtomo.store.files import strict_json

    print(json.dumps(strict_json(document)), flush=True)
