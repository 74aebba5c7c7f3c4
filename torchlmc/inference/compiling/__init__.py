"""Recording torch operations, and compiling them into one program."""

from ._compile import Recording, compile_chain, explain, reason_of
