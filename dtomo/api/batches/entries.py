"""How a scan of a batch has come out: ok, suspect or failed, with the reason and the flag that would help."""

import re
from typing import Literal, TypedDict

from dtomo.errors import WARNING
from dtomo.estimation.checks.finding import LOSSES
from dtomo.options.keywords import BatchKeywords
from dtomo.options.signatures import keywords_in
from dtomo.store.credentials import without_credentials
from dtomo.store.records import Summary

Verdict = Literal["ok", "suspect", "failed", "waiting"]

_KEYWORDS = keywords_in(BatchKeywords)
_FLAG = re.compile(r"(?<![\w/-])--(?P<name>[a-z][a-z0-9-]*)([ =](?P<value>-?[^\s-]\S*?)[.,;:)]*(?=\s|$))?")
_WORDS = re.compile(
    r"auto|tv|counts|transmission|line-integrals|as-given|reversed|horizontal|vertical|deg|rad|.*[\d,].*"
)
_NO_HELP = ("--no-mend", "--resume")


class Entry(TypedDict):
    """One scan of a batch. `action` is what the last run did about it: made, kept, or nothing."""

    name: str
    status: Verdict
    reason: str
    flag: str
    scan: str
    output: str
    action: str
    center: float | None
    seconds: float | None


def entry_for(name: str, scan: str, output: str, status: Verdict, reason: str = "") -> Entry:
    entry = Entry(
        name=name,
        status=status,
        reason=reason,
        flag=flags_in(reason),
        scan=scan,
        output=output,
        action="nothing",
        center=None,
        seconds=None,
    )
    return without_credentials(entry)


def judged(name: str, scan: str, output: str, summary: Summary) -> Entry:
    warnings = [notice.removeprefix(WARNING) for notice in summary.get("notices", []) if notice.startswith(WARNING)]
    status: Verdict = "suspect" if warnings else "ok"
    if summary.get("stop_reason") == "diverged":
        status = "failed"
    entry = entry_for(name, scan, output, status, " ".join(warnings))
    has_lost_views = any(finding["cause"] in LOSSES for finding in summary.get("findings", []))
    if has_lost_views and not entry["flag"] and summary.get("method") != "tv":
        entry["flag"] = "--method tv"  # whose prior makes up for some of what is missing
    if isinstance(center := summary.get("center"), float):
        entry["center"] = round(center, 2)
    return entry


def flags_in(text: str) -> str:
    """Those that a message names, each once, with its value if one is given."""
    flags: dict[str, str] = {}
    for found in _FLAG.finditer(text):
        flag = f"--{found['name']}"
        keyword = _KEYWORDS.get(found["name"].removeprefix("no-").replace("-", "_"))
        if keyword is None or flag in _NO_HELP:
            continue
        has_a_value = keyword.flag_type is not bool and _WORDS.fullmatch(found["value"] or "")
        if has_a_value and " " not in flags.get(flag, ""):
            flags[flag] = f"{flag} {found['value']}"
        flags.setdefault(flag, flag)
    return ", ".join(flags.values())
