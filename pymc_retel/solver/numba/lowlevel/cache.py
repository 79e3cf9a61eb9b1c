"""Compile an entry point once per installation, and never serve stale code."""

import gc
from collections.abc import Callable
from hashlib import sha256
from pathlib import Path

import numba
from numba.core.compiler import CompileResult

from .compiler import OPTIONS


def source_digest(*paths: Path) -> str:
    """Return a name that changes whenever one of these files does."""
    return sha256(b"".join(path.read_bytes() for path in sorted(paths))).hexdigest()[:16]


def compile_entry(
    function: Callable[..., object], signature: tuple[numba.types.Type, ...], digest: str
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
    try:
        dispatcher = numba.njit(cache=True, no_cfunc_wrapper=True, **OPTIONS)(function)
    except RuntimeError:  # there is no writable folder for the cache
        return _compile(numba.njit(no_cfunc_wrapper=True, **OPTIONS)(function), signature)

    # Damaged machine code can load without complaint, so the files carry a checksum.
    folder = Path(dispatcher.stats.cache_path)
    pattern, receipt = f"*{function.__qualname__}*.nb[ci]", folder / f"{function.__qualname__}.sum"
    intact = receipt.exists() and receipt.read_bytes() == _checksum(folder, pattern)
    if not intact:
        for path in folder.glob(pattern):
            path.unlink(missing_ok=True)
    result = _compile(dispatcher, signature)
    if not (intact and dispatcher.stats.cache_hits):
        receipt.write_bytes(_checksum(folder, pattern))
    return result


def _checksum(folder: Path, pattern: str) -> bytes:
    try:
        return source_digest(*folder.glob(pattern)).encode()
    except OSError:  # another process is replacing the files
        return b"unreadable"


def _compile(dispatcher: numba.core.dispatcher.Dispatcher, signature: tuple) -> CompileResult:
    collecting = gc.isenabled()
    gc.disable()  # scanning the compiler's many small objects takes 13% longer
    try:
        dispatcher.compile(signature)
    finally:
        if collecting:
            gc.enable()
    return dispatcher.overloads[signature]
