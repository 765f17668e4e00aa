"""Every method by name."""

from typing import Any

from dtomo.errors import one_of
from dtomo.solvers.fbp import FBP
from dtomo.solvers.gradient.cav import CAV
from dtomo.solvers.gradient.cimmino import Cimmino
from dtomo.solvers.gradient.drop import DROP
from dtomo.solvers.gradient.landweber import Landweber
from dtomo.solvers.gradient.sirt import SIRT
from dtomo.solvers.gradient.steepest_descent import SteepestDescent
from dtomo.solvers.krylov.cg import CG
from dtomo.solvers.krylov.cgls import CGLS
from dtomo.solvers.krylov.gmres import GMRES, R3GMRES, RRGMRES
from dtomo.solvers.krylov.hybrid import HybridLBAS, HybridLSQR
from dtomo.solvers.krylov.lbas import LBAS
from dtomo.solvers.krylov.lsqr import LSQR
from dtomo.solvers.krylov.mr2 import MR2
from dtomo.solvers.method import Method
from dtomo.solvers.row_action.block_kaczmarz import BlockKaczmarz
from dtomo.solvers.row_action.carp import CARP
from dtomo.solvers.row_action.kaczmarz import Kaczmarz
from dtomo.solvers.total_variation.tv import TotalVariation

METHODS: dict[str, type[Method[Any]]] = {
    "cgls": CGLS,
    "lsqr": LSQR,
    "sirt": SIRT,
    "landweber": Landweber,
    "steepest": SteepestDescent,
    "cimmino": Cimmino,
    "cav": CAV,
    "drop": DROP,
    "block-kaczmarz": BlockKaczmarz,
    "kaczmarz": Kaczmarz,
    "carp": CARP,
    "cg": CG,
    "mr2": MR2,
    "gmres": GMRES,
    "rrgmres": RRGMRES,
    "r3gmres": R3GMRES,
    "lbas": LBAS,
    "hybrid-lsqr": HybridLSQR,
    "hybrid-lbas": HybridLBAS,
    "tv": TotalVariation,
    "fbp": FBP,
    # Other names for some of those.
    "art": Kaczmarz,
    "steepest-descent": SteepestDescent,
    "sart": SIRT,
    "os-sart": BlockKaczmarz,
}


def method_named(name: str) -> type[Method[Any]]:
    return METHODS[one_of("method", name, METHODS)]
