"""Constrained signal reconstruction by randomized epigraphical projection (Ono, 2019)."""

from . import projections
from .ct.geometry import FanBeam, ParallelBeam
from .ct.reconstruct import reconstruct
from .model.problem import Problem
from .model.regularizers import L1, TV, Term
from .model.result import ConvergenceWarning, Result
from .paper import pdhg, randomized
from .scans.scan import read_scan
from .study.images import head_ct
from .tuned.solve import solve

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
