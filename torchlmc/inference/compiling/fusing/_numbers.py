"""A scalar in LLVM IR, with Python's operators."""

from typing import Any

import torch
from llvmlite import ir

TYPES = {torch.float32: ir.FloatType(), torch.float64: ir.DoubleType(), torch.bool: ir.IntType(1)}


def _arithmetic(name: str, is_reflected: bool = False) -> Any:
    def apply(self: "Number", other: Any) -> "Number":
        pair = self.code, self.like(other).code
        code = getattr(self.builder, name)(*(pair[::-1] if is_reflected else pair))
        return Number(self.builder, code, self.dtype)

    return apply


def _comparison(sign: str) -> Any:
    def apply(self: "Number", other: Any) -> "Number":
        own = self.cast(torch.float32) if self.dtype == torch.bool else self
        # Every comparison with NaN is false, except for !=.
        compare = self.builder.fcmp_unordered if sign == "!=" else self.builder.fcmp_ordered
        return Number(self.builder, compare(sign, own.code, own.like(other).code), torch.bool)

    return apply


class Number:
    """A scalar in LLVM IR. Each operation on it appends an instruction to the builder's block."""

    def __init__(self, builder: Any, code: Any, dtype: torch.dtype) -> None:
        self.builder, self.code, self.dtype = builder, code, dtype

    __add__, __radd__ = _arithmetic("fadd"), _arithmetic("fadd", True)
    __sub__, __rsub__ = _arithmetic("fsub"), _arithmetic("fsub", True)
    __mul__, __rmul__ = _arithmetic("fmul"), _arithmetic("fmul", True)
    __truediv__, __rtruediv__ = _arithmetic("fdiv"), _arithmetic("fdiv", True)
    __and__, __or__ = _arithmetic("and_"), _arithmetic("or_")
    __lt__, __le__, __gt__, __ge__ = map(_comparison, ("<", "<=", ">", ">="))
    eq, ne = map(_comparison, ("==", "!="))

    def like(self, value: Any) -> "Number":
        """Convert a `Number` or a Python number to this number's dtype."""
        return number(self.builder, value, self.dtype)

    def sqrt(self) -> "Number":
        """The square root."""
        root = self.builder.module.declare_intrinsic("llvm.sqrt", [self.code.type])
        return Number(self.builder, self.builder.call(root, [self.code]), self.dtype)

    def times_plus(self, factor: Any, term: Any) -> "Number":
        """self * factor + term, in one rounding where the processor can."""
        product = self.builder.fmul(self.code, self.like(factor).code, flags=["contract"])
        code = self.builder.fadd(product, self.like(term).code, flags=["contract"])
        return Number(self.builder, code, self.dtype)

    def bits(self) -> Any:
        """Reinterpret the bits as an LLVM integer of the same width."""
        return self.builder.bitcast(self.code, ir.IntType(8 * self.dtype.itemsize))

    def from_bits(self, bits: Any) -> "Number":
        """The inverse of `bits`, in this number's dtype."""
        return Number(self.builder, self.builder.bitcast(bits, self.code.type), self.dtype)

    def cast(self, dtype: torch.dtype) -> "Number":
        """As torch's `to`."""
        if dtype == self.dtype:
            return self
        if dtype == torch.bool:
            return self.ne(0)
        convert = self.builder.fpext if dtype == torch.float64 else self.builder.fptrunc
        convert = self.builder.uitofp if self.dtype == torch.bool else convert
        return Number(self.builder, convert(self.code, TYPES[dtype]), dtype)


def number(builder: Any, value: Any, dtype: torch.dtype) -> Number:
    """A `Number` or a constant, in a dtype."""
    if isinstance(value, Number):
        return value.cast(dtype)
    rounded = torch.tensor(value, dtype=torch.float64, device="cpu").to(dtype).item()
    return Number(builder, ir.Constant(TYPES[dtype], rounded), dtype)


def where(test: Number, a: Any, b: Any) -> Number:
    """As `torch.where`. At least one of `a` and `b` is a `Number`."""
    like = a if isinstance(a, Number) else b
    code = test.builder.select(test.code, like.like(a).code, like.like(b).code)
    return Number(test.builder, code, like.dtype)
