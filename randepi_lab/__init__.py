"""Constrained signal reconstruction by randomized epigraphical projection (Ono, 2019)."""

from . import projections
from .ct.geometry import FanBeam, ParallelBeam
from .ct.reconstruct import reconstruct
from .ct.scan import read_scan
from .problem import Problem
from .regularizers import L1, TV, Term
from .solvers.paper import pdhg, randomized
from .solvers.result import ConvergenceWarning, Result
from .solvers.solve import solve
from .study.images import head_ct

__version__ = "0.1.0"
__all__ = [
    "L1",
    "TV",
    "ConvergenceWarning",
    "FanBeam",
    "ParallelBeam",
    "Problem",
    "Result",
    "Term",
    "head_ct",
    "pdhg",
    "projections",
    "randomized",
    "read_scan",
    "reconstruct",
    "solve",
]
