"""Machine code for this processor, from the LLVM that comes with Numba."""

import ctypes
import functools
from typing import Any

import torch
from llvmlite import binding

_OPENMP = ("GOMP_parallel", "omp_get_thread_num", "omp_get_num_threads")


@functools.cache
def has_threads() -> bool:
    """Whether torch's OpenMP runtime can be called. A second runtime would compete for cores."""
    try:
        library = ctypes.CDLL(torch._C.__file__)
        found = [ctypes.cast(getattr(library, name), ctypes.c_void_p).value for name in _OPENMP]
    except (OSError, AttributeError):
        return False
    for name, address in zip(_OPENMP, found, strict=True):
        binding.add_symbol(name, address)
    return True


@functools.lru_cache(maxsize=32)
def compiled(code: str) -> Any:
    """Compile LLVM IR. The functions stay valid only while the returned engine is alive."""
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    machine = binding.Target.from_triple(binding.get_process_triple()).create_target_machine(
        binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten(), opt=2, jit=True
    )
    module = binding.parse_assembly(code, binding.create_context())
    module.triple, module.data_layout = binding.get_process_triple(), str(machine.target_data)
    module.verify()
    options = binding.create_pipeline_tuning_options(speed_level=2)
    options.loop_vectorization = options.slp_vectorization = True
    passes = binding.create_pass_builder(machine, options)
    passes.getModulePassManager().run(module, passes)
    engine = binding.create_mcjit_compiler(module, machine)
    engine.finalize_object()
    return engine
