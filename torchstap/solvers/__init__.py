"""Sparse recovery of angle-Doppler profiles."""

from torchstap.solvers import exporting
from torchstap.solvers.adm import ADM, ADMT, JIEADM
from torchstap.solvers.basis_pursuit import BasisPursuit
from torchstap.solvers.iaa import IAA
from torchstap.solvers.sbl import SBL
from torchstap.solvers.solution import FinePower, History, Solution
from torchstap.solvers.solver import Recovery, Solver
from torchstap.solvers.unrolled import UnrolledJIEADM
from torchstap.solvers.unrolled_sbl import UnrolledSBL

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
]
