"""How kernels are compiled, and the machine instructions that they need."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba.extending import intrinsic

from xextremes._runtime.kernel_cache import compiled

F = TypeVar("F", bound=Callable[..., Any])


def kernel(function: F, **options: Any) -> F:
    """Compile a serial kernel that releases the GIL.

    Threads come from the caller: Numba's ``parallel=True`` aborts under dask threads with one
    threading layer and kills forked children with another.

    Numba compiles a callee once more for an argument that starts out as a literal, such as a
    counter at 0. Kernels pass those through ``int`` or ``bool``, to keep the first call short.
    """
    return cast(F, compiled(function, nogil=True, error_model="numpy", **options))


def inlined_kernel(function: F) -> F:
    """A kernel that is pasted into callers. That compiles sooner if it is tiny or used once."""
    return kernel(function, inline="always")


def summing_kernel(function: F) -> F:
    """A kernel whose sums may be reordered, so that they use vector instructions."""
    return kernel(function, fastmath={"reassoc", "contract"})


@intrinsic
def _prefetch(typing_context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        pointer, word = ir.IntType(8).as_pointer(), ir.IntType(32)
        prototype = ir.FunctionType(ir.VoidType(), [pointer, word, word, word])
        function = builder.module.declare_intrinsic("llvm.prefetch", [pointer], prototype)
        builder.call(function, [builder.inttoptr(args[0], pointer), word(0), word(3), word(1)])

    return numba.void(numba.intp), generate


# Ask the processor to fetch the memory at an address. A bad address is ignored.
prefetch = cast(Callable[[int], None], _prefetch)
