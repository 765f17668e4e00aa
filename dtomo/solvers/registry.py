"""Every method by name."""

from typing import Any

from dtomo.errors import one_of
from dtomo.solvers.block_kaczmarz import BlockKaczmarz
from dtomo.solvers.carp import CARP
from dtomo.solvers.cav import CAV
from dtomo.solvers.cg import CG
from dtomo.solvers.cgls import CGLS
from dtomo.solvers.cimmino import Cimmino
from dtomo.solvers.drop import DROP
from dtomo.solvers.fbp import FBP
from dtomo.solvers.gmres import GMRES, R3GMRES, RRGMRES
from dtomo.solvers.hybrid import HybridLBAS, HybridLSQR
from dtomo.solvers.kaczmarz import Kaczmarz
from dtomo.solvers.landweber import Landweber
from dtomo.solvers.lbas import LBAS
from dtomo.solvers.lsqr import LSQR
from dtomo.solvers.method import Method
from dtomo.solvers.mr2 import MR2
from dtomo.solvers.sirt import SIRT
from dtomo.solvers.steepest_descent import SteepestDescent
from dtomo.solvers.tv import TotalVariation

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
