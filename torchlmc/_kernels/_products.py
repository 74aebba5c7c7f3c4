"""Small float32 matrix products that keep a whole tile of results in vector registers.

LLVM does not find this blocking by itself, so the loop is written in its own language.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils, codegen
from numba.extending import intrinsic

_WIDE = "+avx512f" in (config.CPU_FEATURES or codegen.get_host_cpu_features())
LANES, ROWS, _VECTORS = (16, 8, 3) if _WIDE else (8, 4, 2)
WIDTH = LANES * _VECTORS  # of a tile

_FLOAT = ir.FloatType()
_VECTOR = ir.VectorType(_FLOAT, LANES)
_INTEGER = ir.IntType(64)


class _Tile:
    """Writes instructions on vectors. A place is an address and a count of floats beyond it."""

    def __init__(self, builder: Any) -> None:
        self.builder = builder

    def pointer(self, address: Any, floats: Any, kind: Any = _VECTOR) -> Any:
        floats = _INTEGER(floats) if isinstance(floats, int) else floats
        first = self.builder.inttoptr(address, _FLOAT.as_pointer())
        return self.builder.bitcast(self.builder.gep(first, [floats]), kind.as_pointer())

    def load(self, address: Any, floats: Any, kind: Any = _VECTOR) -> Any:
        return self.builder.load(self.pointer(address, floats, kind), align=4, typ=kind)

    def store(self, value: Any, address: Any, floats: Any) -> None:
        self.builder.store(value, self.pointer(address, floats), align=4)

    def beyond(self, address: Any, floats: Any) -> Any:
        return self.builder.ptrtoint(self.pointer(address, floats), _INTEGER)

    def broadcast(self, value: Any) -> Any:
        one = self.builder.insert_element(_VECTOR(None), value, ir.IntType(32)(0))
        return self.builder.shuffle_vector(one, one, ir.VectorType(ir.IntType(32), LANES)(None))


def plain(_tile: _Tile, total: Any, _other: Any, _place: int) -> Any:
    """The product itself."""
    return total


def squared(tile: _Tile, total: Any, other: Any, place: int) -> Any:
    """Its square; the product goes to `other`."""
    tile.store(total, other, place)
    return tile.builder.fmul(total, total)


def inverted(tile: _Tile, total: Any, _other: Any, _place: int) -> Any:
    """1 / (1 + product), to within two bits."""
    one = _VECTOR([1.0] * LANES)
    flags = ("afn", "arcp", "contract", "ninf")
    return tile.builder.fdiv(one, tile.builder.fadd(one, total), flags=flags)


def multiplied(tile: _Tile, total: Any, other: Any, place: int) -> Any:
    """The product times `other`."""
    return tile.builder.fmul(total, tile.load(other, place))


def product(rows: int, finish: Callable[[_Tile, Any, Any, int], Any]) -> Any:
    """A function of (out, stride, weights, source, offsets, count, other), all integers.

    For m below `rows` and j below `WIDTH`, it sets out[m * stride + j] to `finish` of the sum over
    k below `count` of weights[k * rows + m] * source[offsets[k] + j]. `offsets` holds int64s, and
    `other` is a tile of its own.
    """

    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        out, stride, weights, source, offsets, count, other = args
        tile, fused = _Tile(builder), ("contract",)
        totals = [
            [cgutils.alloca_once_value(builder, _VECTOR(None)) for _ in range(_VECTORS)]
            for _ in range(rows)
        ]
        with cgutils.for_range(builder, count) as loop:
            offset = tile.load(offsets, builder.mul(loop.index, _INTEGER(2)), _INTEGER)
            line = tile.beyond(source, offset)
            values = [tile.load(line, v * LANES) for v in range(_VECTORS)]
            column = tile.beyond(weights, builder.mul(loop.index, _INTEGER(rows)))
            for m, row in enumerate(totals):
                weight = tile.broadcast(tile.load(column, m, _FLOAT))
                for total, value in zip(row, values, strict=True):
                    term = builder.fmul(weight, value, flags=fused)
                    builder.store(builder.fadd(builder.load(total), term, flags=fused), total)
        for m, row in enumerate(totals):
            target = tile.beyond(out, builder.mul(stride, _INTEGER(m)))
            for v, total in enumerate(row):
                value = finish(tile, builder.load(total), other, m * WIDTH + v * LANES)
                tile.store(value, target, v * LANES)
        return context.get_dummy_value()

    @intrinsic
    def call(_context, _out, _stride, _weights, _source, _offsets, _count, _other):  # type: ignore[no-untyped-def]
        return types.void(*[types.int64] * 7), generate

    return call
