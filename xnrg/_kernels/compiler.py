"""Builds the compiled twins at their first use, and keeps them in the user's cache."""

import ctypes
import hashlib
import importlib.util
import logging
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np

from . import lapack

SOURCES = Path(__file__).parent / "c"
# None of these lets the compiler ignore NaN, or reorder a sum that the source does not allow it to.
_FLAGS = "-O3 -fno-math-errno -fno-trapping-math -ffp-contract=fast -fopenmp-simd"
_FLAGS += " -fno-strict-aliasing -shared -fPIC"
_PATIENCE = 300  # seconds for one compiler
_PREFIXES = {"f": "s", "d": "d", "F": "c", "D": "z"}  # BLAS's letter for each of NumPy's
# The arguments of each function: a count, a pointer, or a double.
_ARGUMENTS = {
    "multiply": "cppppcpcccpppc",
    "collect": "cppppcpcccppp",
    "row_dots": "cppppcpcccppp",
    "locate": "ccpddcpp",
    "add_moments": "cppcccpppp",
    "eigenvalues": "ccppppp",
    "eigenvectors": "ccppppppp",
    "use_gemm": "p",
    "use_sytrd": "p",
}
_TYPES = {"c": ctypes.c_int64, "p": ctypes.c_void_p, "d": ctypes.c_double}

_lock = threading.Lock()
_libraries: dict[str, ctypes.CDLL | None] = {}


def _flags(kind: str) -> list[str]:
    """Not for this very processor, because the nodes of a cluster share a home and may differ."""
    simd = np.show_config(mode="dicts").get("SIMD Extensions", {})
    features = {*simd.get("baseline", ()), *simd.get("found", ())}
    wide = "X86_V3" in features or {"AVX2", "FMA3"} <= features
    return [
        *_FLAGS.split(),
        *(["-mavx2", "-mfma"] if wide else []),
        f"-DSINGLE={int(kind in 'fF')}",
        f"-DCOMPLEX={int(kind in 'FD')}",
    ]


def compilers() -> Iterator[list[str]]:
    if os.environ.get("CC"):
        yield shlex.split(os.environ["CC"])
    yield from ([name] for name in ("cc", "gcc", "clang") if shutil.which(name))
    if importlib.util.find_spec("ziglang"):
        yield [sys.executable, "-m", "ziglang", "cc"]


def _file_name(flags: list[str]) -> str:
    """It changes with the sources, so that no release finds the library of another."""
    digest = hashlib.sha256(repr([flags, platform.machine(), sys.platform]).encode())
    for path in sorted(SOURCES.iterdir()):
        digest.update(path.read_bytes())
    return f"kernels-{digest.hexdigest()[:24]}.{'dll' if os.name == 'nt' else 'so'}"


def _build(target: Path, flags: list[str]) -> None:
    """The file appears whole or not at all, however many processes build it at once."""
    target.parent.mkdir(parents=True, exist_ok=True)
    problem = "no C compiler was found"
    with tempfile.TemporaryDirectory(dir=target.parent) as folder:
        built = Path(folder, target.name)
        for compiler in compilers():
            command = [*compiler, *flags, str(SOURCES / "library.c"), "-o", str(built), "-lm"]
            try:
                subprocess.run(command, check=True, capture_output=True, timeout=_PATIENCE)
            except (OSError, subprocess.SubprocessError) as error:
                said = (getattr(error, "stderr", None) or b"").decode(errors="replace").strip()
                problem = f"{compiler[0]} failed: {said[:200] or type(error).__name__}"
                continue
            Path(f"{built}.sha256").write_text(_checksum(built))
            for suffix in ("", ".sha256"):
                os.replace(f"{built}{suffix}", f"{target}{suffix}")
            return
    raise ChildProcessError(problem)


def _checksum(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def _opened(folder: Path, flags: list[str]) -> ctypes.CDLL:
    """A damaged library could crash the process, so it is checked first, and built again."""
    target = folder / _file_name(flags)
    with suppress(OSError, ValueError):
        if Path(f"{target}.sha256").read_text() == _checksum(target):
            return ctypes.CDLL(str(target))
    _build(target, flags)
    return ctypes.CDLL(str(target))


def cache_folder() -> Path:
    import platformdirs

    return Path(os.environ.get("XNRG_CACHE") or platformdirs.user_cache_dir("xnrg"))


def _load(kind: str) -> ctypes.CDLL:
    prefix = _PREFIXES[kind]
    routines = {"use_gemm": lapack.address(f"{prefix}gemm")}
    routines |= {"use_sytrd": lapack.address(f"{prefix}sytrd")} if kind in "fd" else {}
    if not all(routines.values()):
        raise OSError("SciPy's BLAS does not count in 32 bits")
    try:
        found = _opened(cache_folder(), _flags(kind))
    except ChildProcessError:
        raise
    except OSError:  # the home may be read-only, or forbid programs
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as spare:
            found = _opened(Path(spare), _flags(kind))
    for name, letters in _ARGUMENTS.items():
        if function := getattr(found, name, None):
            function.argtypes, function.restype = [_TYPES[x] for x in letters], ctypes.c_int64
    for name, address in routines.items():
        getattr(found, name)(address)
    return found


@cache
def _report(problem: str) -> None:
    """It is no warning, because no result depends on it."""
    logging.getLogger("xnrg").warning(
        "xnrg runs without its compiled kernels, which takes a few times as long (%s). Install a "
        'C compiler, or the extra "compiler". XNRG_COMPILED=0 turns them off without this message',
        problem,
    )


def library(kind: str) -> ctypes.CDLL | None:
    """The twins for a NumPy type code, or None if they are turned off or cannot be built."""
    if kind not in _libraries:
        with _lock:
            if kind not in _libraries:
                try:
                    _libraries[kind] = (
                        None if os.environ.get("XNRG_COMPILED") == "0" else _load(kind)
                    )
                except OSError as error:
                    _libraries[kind] = None
                    _report(str(error))
    return _libraries[kind]
