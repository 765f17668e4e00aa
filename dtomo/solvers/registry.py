"""Every method by name: its solver, the options that it honours, and the memory that it needs."""

from dataclasses import dataclass, field
from typing import Any

from dtomo.solvers import weights
from dtomo.solvers.block_kaczmarz import BlockKaczmarz
from dtomo.solvers.carp import CARP
from dtomo.solvers.cg import CG
from dtomo.solvers.cgls import CGLS
from dtomo.solvers.fbp import FBP
from dtomo.solvers.gmres import GMRES
from dtomo.solvers.kaczmarz import Kaczmarz
from dtomo.solvers.lbas import LBAS
from dtomo.solvers.lsqr import LSQR
from dtomo.solvers.mr2 import MR2
from dtomo.solvers.simultaneous import Simultaneous
from dtomo.solvers.solver import Solver
from dtomo.solvers.tv import TotalVariation


@dataclass(frozen=True)
class Method:
    """`vectors` counts those of x's size and of b's size that live at once. `growth` adds to that at each step."""

    solver: type[Solver]
    family: str
    options: str
    vectors: tuple[int, int]
    growth: tuple[int, int] = (0, 0)
    max_iterations: int = 10_000
    fixed: dict[str, Any] = field(default_factory=dict)

    def takes(self, option: str) -> bool:
        return option in self.options.split()


def _simultaneous(weighting: Any, more: str = "") -> Method:
    options = f"x0 relaxation bounds weights mask {more}"
    return Method(Simultaneous, "simultaneous", options, (3, 3), fixed={"weighting": weighting})


def _arnoldi(name: str) -> Method:
    return Method(GMRES, "krylov", "x0 augment", (4, 1), (1, 0), 300, {"name": name})


_LEAST_SQUARES = "x0 weights mask tikhonov regularizer boundary"
_ROW_ACTION = "x0 relaxation bounds approximation"

METHODS = {
    "cgls": Method(CGLS, "krylov", _LEAST_SQUARES, (3, 3)),
    "lsqr": Method(LSQR, "krylov", _LEAST_SQUARES, (4, 3)),
    "sirt": _simultaneous(weights.sirt, "approximation"),
    "landweber": _simultaneous(weights.landweber),
    "cimmino": _simultaneous(weights.cimmino),
    "cav": _simultaneous(weights.cav),
    "drop": _simultaneous(weights.drop),
    "block-kaczmarz": Method(BlockKaczmarz, "row-action", f"{_ROW_ACTION} subsets weights mask", (2, 4)),
    "kaczmarz": Method(Kaczmarz, "row-action", f"{_ROW_ACTION} order", (3, 3)),
    "carp": Method(CARP, "row-action", f"{_ROW_ACTION} order subsets", (3, 4)),
    "cg": Method(CG, "krylov", "x0 preconditioner", (5, 1)),
    "mr2": Method(MR2, "krylov", "x0", (10, 1)),
    "gmres": _arnoldi("gmres"),
    "rrgmres": _arnoldi("rrgmres"),
    "r3gmres": _arnoldi("r3gmres"),
    "lbas": Method(LBAS, "krylov", "x0 augment weights mask", (3, 4), (1, 1), 300),
    "hybrid-lsqr": Method(LBAS, "hybrid", "tikhonov weights mask", (3, 4), (1, 1), 100),
    "hybrid-lbas": Method(LBAS, "hybrid", "tikhonov augment weights mask", (3, 4), (1, 1), 100),
    "tv": Method(TotalVariation, "tv", "x0 bounds strength weights mask", (10, 3), max_iterations=1000),
    "fbp": Method(FBP, "direct", "filter", (1, 3)),
}
METHODS |= {"sart": METHODS["sirt"], "os-sart": METHODS["block-kaczmarz"]}
