"""Sparse recovery of angle-Doppler profiles."""

from torchstap.solvers.adm import ADM, JIEADM
from torchstap.solvers.solution import History, Solution
from torchstap.solvers.solver import Recovery, Solver
from torchstap.solvers.unrolled import UnrolledJIEADM
