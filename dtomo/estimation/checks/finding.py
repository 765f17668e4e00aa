"""What a check says of a fault: its cause, where it is, and what was or can be done."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from dtomo.estimation.file_subscan import FileSubscan
from dtomo.scans.corrections.correction import Correction
from dtomo.scans.scan import Scan
from dtomo.store.records import FindingRecord

CORRECTED = "Corrected"  # how the notice of a mended fault begins

# Their mend keeps them from spoiling the rest, but cannot bring back what was not measured.
LOSSES = ("blank-views", "blocked-views")


@dataclass(frozen=True)
class Mend:
    """How to undo a fault. A check offers one only with a proof, as `misfit.proof` gives."""

    text: str  # a sentence on what is done
    correction: Correction | None = None
    lost_views: Sequence[int] = ()  # which a run is to fill in, and to leave out of the fit
    signs: Sequence[str] = ()  # of the header's settings, which are to be turned
    subscan: FileSubscan | None = field(default=None, repr=False)  # without the fault, for the checks that follow

    def applied_to(self, scan: Scan) -> Scan:
        scan = scan.with_other_signs(self.signs)
        return replace(scan.with_corrections(self.correction), blocked_views=(*scan.blocked_views, *self.lost_views))


@dataclass(frozen=True, kw_only=True)
class Finding:
    """A fault that a check found. With a `mend` it is mended unless the user forbids it, and else it is a warning."""

    cause: str  # one of the names in the manual's table, such as "beam-level"
    text: str  # sentences on what was seen
    remedy: str  # sentences on what the user can do, if it is not mended
    views: Sequence[int] = ()  # those concerned, if not all are
    rows: Sequence[int] = ()  # likewise, of the sinogram
    columns: Sequence[int] = ()
    mend: Mend | None = field(default=None, repr=False)
    is_by_view: bool = False  # each view has its own part in it, so a subscan of some views does not tell all
    ends_the_checks: bool = False  # the later ones would only find its consequences

    def record(self, *, is_mended: bool = False) -> FindingRecord:
        remedy = self.remedy
        if self.mend is not None and is_mended:
            remedy = f"{self.mend.text} --no-mend turns that off."
        return {
            "cause": self.cause,
            "text": self.text,
            "remedy": remedy,
            "mended": is_mended,
            "views": [int(view) for view in self.views],
            "rows": [int(row) for row in self.rows],
            "columns": [int(column) for column in self.columns],
        }


def notice_of(finding: FindingRecord) -> str:
    """The line that a user reads."""
    verdict = "Warning"
    if finding["mended"] and finding["cause"] not in LOSSES:
        verdict = CORRECTED
    return f"{verdict}: {finding['text']} {finding['remedy']}"
