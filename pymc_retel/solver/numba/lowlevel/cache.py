"""Compile an entry point once per installation, and never serve stale code."""

import gc
from collections.abc import Callable
from hashlib import sha256
from pathlib import Path

import numba
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import rtsys

from ....runtime.progress import working
from .compiler import OPTIONS


def source_digest(*paths: Path) -> str:
    """Return a name that changes whenever one of these files does."""
    return sha256(b"".join(path.read_bytes() for path in sorted(paths))).hexdigest()[:16]


def compile_entry(
    function: Callable[..., object],
    signature: tuple[numba.types.Type, ...],
    digest: str,
) -> CompileResult:
    """Compile a function, or read it from Numba's cache."""
    if numba.config.DISABLE_JIT:
        raise RuntimeError(
            "pymc_retel's solver uses vector instructions, so it cannot run with NUMBA_DISABLE_JIT "
            "set. Unset that environment variable."
        )
    # Numba names cache files after the function, and watches only that function's own
    # file. With the digest in the name, an edit to any other file counts too.
    function.__qualname__ = f"{function.__name__}_{digest}"
    options = OPTIONS | {"no_cfunc_wrapper": True}
    try:
        dispatcher = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # there is no writable folder for the cache
        return _compile(numba.njit(**options)(function), signature)

    # Damaged machine code can load without complaint, so the files carry a checksum.
    folder = Path(dispatcher.stats.cache_path)
    pattern, receipt = f"*{function.__qualname__}*.nb[ci]", folder / f"{function.__qualname__}.sum"
    intact = receipt.exists() and receipt.read_bytes() == _checksum(folder, pattern)
    if not intact:
        for path in folder.glob(pattern):
            path.unlink(missing_ok=True)
    result = _read_quickly(dispatcher, signature) if intact else None
    if result is not None:
        return result
    result = _compile(dispatcher, signature)
    if not (intact and dispatcher.stats.cache_hits):
        receipt.write_bytes(_checksum(folder, pattern))
    return result


def _read_quickly(
    dispatcher: numba.core.dispatcher.Dispatcher, signature: tuple
) -> CompileResult | None:
    """Read the cache without first loading Numba's whole compiler, which takes 0.4 seconds.

    The way in is private to Numba. If it has changed, the caller takes the usual one.
    """
    try:
        with global_compiler_lock:
            rtsys.initialize(dispatcher.targetctx)
            return dispatcher._cache._load_overload(signature, dispatcher.targetctx)
    except Exception:
        return None


def _checksum(folder: Path, pattern: str) -> bytes:
    try:
        return source_digest(*folder.glob(pattern)).encode()
    except OSError:  # another process is replacing the files
        return b"unreadable"


def _compile(dispatcher: numba.core.dispatcher.Dispatcher, signature: tuple) -> CompileResult:
    collecting = gc.isenabled()
    gc.disable()  # scanning the compiler's many small objects takes 13% longer
    try:
        with working("Compiling, once for this installation"):
            dispatcher.compile(signature)
    finally:
        if collecting:
            gc.enable()
    return dispatcher.overloads[signature]
