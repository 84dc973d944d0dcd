"""Sparse recovery of angle-Doppler profiles."""

from torchstap.solvers import exporting
from torchstap.solvers.basis_pursuit.solver import BasisPursuit
from torchstap.solvers.conditions import conditions
from torchstap.solvers.iaa import IAA
from torchstap.solvers.jie_adm.solver import ADM, ADMT, JIEADM
from torchstap.solvers.jie_adm.unrolled import UnrolledJIEADM
from torchstap.solvers.sbl.solver import SBL
from torchstap.solvers.sbl.unrolled import UnrolledSBL
from torchstap.solvers.solution import FinePower, History, Solution
from torchstap.solvers.solver import Recovery, Solver

exporting.register()

__all__ = [
    "ADM",
    "ADMT",
    "IAA",
    "JIEADM",
    "SBL",
    "BasisPursuit",
    "FinePower",
    "History",
    "Recovery",
    "Solution",
    "Solver",
    "UnrolledJIEADM",
    "UnrolledSBL",
    "conditions",
]
