"""Compile kernels with Numba, and cache the machine code safely.

Numba notices a change only in the file that defines a kernel, although kernels and constants from
other files are compiled into it. So the name of a cached kernel includes a hash of those files.
"""

import ast
import hashlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from itertools import chain
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.core import caching, event
from numba.core.base import BaseContext
from numba.extending import intrinsic
from numpy.typing import NDArray

from xextremes._common.report import announce_compilation

_PACKAGE = Path(__file__).parents[1]
# With unsigned indices Numba skips its check for negative ones, which takes up to half the time.
U = np.uint64


def _compile(function: Callable[..., object], **options: Any) -> Any:
    """Apply `numba.njit`, with a cache if that is possible."""
    dispatcher = numba.njit(**options)(function)
    with suppress(OSError, AttributeError):  # The source is absent, or Numba's internals changed.
        function.__qualname__ += f"_{_source_hash(Path(function.__code__.co_filename))}"
        dispatcher._cache = _SafeCache(function)
    return dispatcher


class _SafeCache(caching.NullCache):
    """The cache of one kernel, which copes with damaged files, full disks and read-only folders."""

    def __init__(self, function: Callable[..., object]) -> None:
        self.function = function
        self.writable: caching.NullCache | caching.FunctionCache = caching.NullCache()
        with suppress(RuntimeError):  # No folder is writable.
            self.writable = caching.FunctionCache(function)

    @property
    def cache_path(self) -> str | None:
        return self.writable.cache_path

    def load_overload(self, *key: object) -> object:
        for store in chain([self.writable], self._read_only()):
            try:
                if (compiled := store.load_overload(*key)) is not None:
                    return compiled
            except Exception:  # Unpickling a damaged file can raise nearly any error.
                with suppress(OSError):
                    store.flush()
        return None

    def save_overload(self, *entry: object) -> None:
        try:
            self.writable.save_overload(*entry)
        except OSError:
            # Numba writes the index first, so the index may refer to an outdated file.
            with suppress(OSError):
                self.writable.flush()

    def _read_only(self) -> Iterator[caching.FunctionCache]:
        """Yield the caches that Numba passes over, because it cannot write to their folders."""
        file = self.function.__code__.co_filename
        for place in ("UserProvidedCacheLocator", "InTreeCacheLocator", "UserWideCacheLocator"):
            with suppress(RuntimeError, AttributeError):
                if (locator := getattr(caching, place)).from_function(self.function, file) is None:
                    locator = type(place, (locator,), {"ensure_cache_path": lambda _: None})
                    places = {"_locator_classes": [locator]}
                    finder = type(place, (caching.CompileResultCacheImpl,), places)
                    yield type(place, (caching.FunctionCache,), {"_impl_class": finder})(
                        self.function
                    )


def cache_folder() -> Path | None:
    """Return the folder under which compiled kernels are stored, or None if none is writable."""
    path = _compile(lambda: None).stats.cache_path
    if path is None:
        return None
    return _PACKAGE if Path(path).is_relative_to(_PACKAGE) else Path(path).parent


class _CompilationListener(event.Listener):
    """Numba calls this when it compiles, but not when it loads a kernel from the cache."""

    def on_start(self, started: event.Event) -> None:
        if started.data["dispatcher"].py_func.__module__.startswith(f"{_PACKAGE.name}."):
            announce_compilation()

    def on_end(self, ended: event.Event) -> None:
        """Do nothing."""


event.register("numba:compile", _CompilationListener())


@cache
def _source_hash(file: Path) -> str:
    """Hash a file and all files of this package that it imports, directly or indirectly."""
    reached, pending = set(), {file}
    while pending:
        reached |= pending
        pending = {other for source in pending for other in _imported_files(source)} - reached
    return hashlib.sha256(b"".join(map(Path.read_bytes, sorted(reached)))).hexdigest()[:12]


@cache
def _imported_files(file: Path) -> list[Path]:
    modules = [name.split(".") for name in _imported_names(ast.parse(file.read_bytes()))]
    stems = [_PACKAGE.joinpath(*rest) for top, *rest in modules if top == _PACKAGE.name and rest]
    candidates = [
        path for stem in stems for path in (stem.with_suffix(".py"), stem / "__init__.py")
    ]
    return [path for path in candidates if path.is_file()]


def _imported_names(module: ast.Module) -> Iterator[str]:
    """Yield the imported names that may be modules. Kernels see only top-level imports."""
    for node in module.body:
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield str(node.module)
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


F = TypeVar("F", bound=Callable[..., object])


def kernel(function: F, **options: object) -> F:
    """Compile a serial kernel that releases the GIL.

    The caller provides the threads. Numba's ``parallel=True`` is unsafe: one of its threading
    layers aborts under dask's threads, and another one kills forked processes.

    Numba compiles a called kernel a second time if an argument starts as a literal, such as a
    counter at 0. Kernels wrap such arguments in ``int`` or ``bool`` to save compilation time.
    """
    options |= _if_supported(no_cfunc_wrapper=True)
    return cast(F, _compile(function, nogil=True, error_model="numpy", **options))


def inner_kernel(function: F, **options: Any) -> F:
    """Compile a function that only kernels call, and that allocates no arrays.

    It needs no wrapper for Python and no reference counts, so it compiles and runs faster.
    """
    options |= _if_supported(_nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)
    return cast(F, numba.njit(error_model="numpy", **options)(function))


def _if_supported(**options: bool) -> dict[str, bool]:
    """Keep those of some undocumented options that this version of Numba has. They save time."""
    known = getattr(getattr(numba.core, "cpu", None), "CPUTargetOptions", None)
    return {name: value for name, value in options.items() if hasattr(known, name)}


def inner_summing_kernel(function: F) -> F:
    """Compile an `inner_kernel` like a `summing_kernel`."""
    return inner_kernel(function, fastmath={"reassoc", "contract"})


def inlined_kernel(function: F) -> F:
    """Compile a kernel into its callers. This compiles faster if it is tiny or used only once."""
    return kernel(function, inline="always")


def summing_kernel(function: F) -> F:
    """Compile a kernel whose sums may be reordered, so that they use vector instructions."""
    return kernel(function, fastmath={"reassoc", "contract"})


Values = tuple[ir.Value, ...]
Intrinsic = tuple[object, Callable[..., ir.Value | None]]  # a signature, and what writes the code


@intrinsic
def _prefetch(typing_context: object, address: numba.types.Type) -> Intrinsic:
    def generate(context: BaseContext, builder: ir.IRBuilder, _: object, args: Values) -> None:
        pointer, word = ir.IntType(8).as_pointer(), ir.IntType(32)
        prototype = ir.FunctionType(ir.VoidType(), [pointer, word, word, word])
        function = builder.module.declare_intrinsic("llvm.prefetch", [pointer], prototype)
        builder.call(function, [builder.inttoptr(args[0], pointer), word(0), word(3), word(1)])

    return numba.void(numba.intp), generate


@intrinsic
def _as_pointer(typing_context: object, address: numba.types.Type) -> Intrinsic:
    def generate(context: BaseContext, builder: ir.IRBuilder, _: object, args: Values) -> ir.Value:
        return builder.inttoptr(args[0], context.get_value_type(numba.types.voidptr))

    return numba.types.voidptr(numba.intp), generate


@intrinsic
def _trailing_zeros(typing_context: object, word: numba.types.Type) -> Intrinsic:
    def generate(context: BaseContext, builder: ir.IRBuilder, _: object, args: Values) -> ir.Value:
        return builder.cttz(args[0], ir.IntType(1)(1))

    return numba.uint64(numba.uint64), generate


VECTOR = 16  # the number of values that `count_below` compares at once


@intrinsic
def _count_below(
    typing_context: object, array: numba.types.Array, start: object, value: object
) -> Intrinsic:
    def generate(context: BaseContext, builder: ir.IRBuilder, _: object, args: Values) -> ir.Value:
        data = context.make_array(array)(context, builder, args[0]).data
        vector = ir.VectorType(args[2].type, VECTOR)
        address = builder.bitcast(builder.gep(data, [args[1]]), vector.as_pointer())
        first = builder.insert_element(vector(None), args[2], ir.IntType(32)(0))
        copies = builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), VECTOR)(None))
        below = builder.fcmp_ordered("<", builder.load(address, align=4), copies)
        count = builder.ctpop(builder.bitcast(below, ir.IntType(VECTOR)))
        return builder.zext(count, ir.IntType(64))

    return numba.uint64(array, numba.uint64, array.dtype), generate


@inlined_kernel
def array_at(address: int, length: int, dtype: np.dtype | type[np.generic]) -> NDArray:
    """View the memory at an address as a contiguous array."""
    return numba.carray(_pointer_to(address), length, dtype)


_pointer_to = cast(Callable[[int], Any], _as_pointer)
# Return the position of the lowest bit that is set, in a word that is not 0.
trailing_zeros = cast(Callable[[np.uint64], np.uint64], _trailing_zeros)
# Count how many of the `VECTOR` values of a contiguous array from a position on are below a value.
count_below = cast(Callable[[NDArray, np.uint64, float], np.uint64], _count_below)
# Ask the processor to fetch the memory at an address. A bad address is ignored.
prefetch = cast(Callable[[int], None], _prefetch)
