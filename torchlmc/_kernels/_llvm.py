"""Hints to LLVM for which Numba has no option. All use of Numba's internals is here."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import compiler, compiler_machinery, lowering, typed_passes
from numba.extending import intrinsic


class _WideLowering(lowering.Lower):
    def pre_lower(self) -> None:
        super().pre_lower()
        # On Intel's AVX-512 processors LLVM would stop at 256 bits. llvmlite's own `add` knows
        # no attribute with a value.
        set.add(self.function.attributes, '"prefer-vector-width"="512"')

    def post_lower(self) -> None:
        super().post_lower()
        if not getattr(self.function, "interleaved", False):
            return
        hint = self.module.add_metadata(["llvm.loop.interleave.count", ir.IntType(32)(2)])
        blocks = self.function.blocks
        for index, block in enumerate(blocks):
            branch = block.terminator
            if isinstance(branch, ir.Branch) and branch.operands[0] in blocks[: index + 1]:
                loop = ir.MDValue(self.module, (), str(len(self.module.metadata)))
                loop.operands = loop, hint  # LLVM wants a loop's node to name itself
                branch.set_metadata("llvm.loop", loop)


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class _WidePass(typed_passes.NativeLowering):
    _name = "torchlmc_wide_lowering"
    lowering_class = _WideLowering


class WideCompiler(compiler.CompilerBase):
    """Numba's usual pipeline, with the widest vectors that the processor has."""

    def define_pipelines(self) -> list[Any]:
        pipeline = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        usual = typed_passes.NativeLowering
        pipeline.passes = [(_WidePass if p is usual else p, name) for p, name in pipeline.passes]
        pipeline.finalize()
        return [pipeline]


@intrinsic
def rsqrt(_context: Any, value: Any) -> Any:
    """1 / sqrt(value) to within two bits; several times quicker than a root and a division."""

    def generate(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        flags, kind = ("afn", "arcp", "contract", "ninf"), args[0].type
        root = builder.module.declare_intrinsic("llvm.sqrt", [kind])
        return builder.fdiv(kind(1), builder.call(root, args, fastmath=flags), flags=flags)

    return value(value), generate


@intrinsic
def interleave_loops(_context: Any) -> Any:
    """Work on two vectors at a time in the caller's loops, to hide long chains of latency."""

    def generate(context: Any, builder: Any, _signature: Any, _args: Any) -> Any:
        builder.function.interleaved = True
        return context.get_dummy_value()

    return types.void(), generate
