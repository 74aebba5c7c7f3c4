"""Fusing a recorded function into loops for the CPU, by LLVM and in about a second.

Arithmetic, exp and log, sums, concatenation and constant indexing become loops over memory that is
allocated once. Any other operation, such as a matrix product, runs in torch between the loops.
"""

from ._program import Program
