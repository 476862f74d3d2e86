"""The kinds of bath, by the names that files and jobs know them by."""

from collections.abc import Callable
from typing import TypeVar

BathClass = TypeVar("BathClass", bound=type)

IN_FILES: dict[str, type] = {}  # by the name of the class
IN_JOBS: dict[str, Callable[..., object]] = {}


def register_bath(job_name: str | None = None) -> Callable[[BathClass], BathClass]:
    """Let results, stores and `rerun` hold this kind of bath, and job files under `job_name`.

    A job's `[bath]` gives the arguments of the class, or of its `from_file` if it has one.
    """

    def register(kind: BathClass) -> BathClass:
        IN_FILES[kind.__name__] = kind
        if job_name is not None:
            IN_JOBS[job_name] = getattr(kind, "from_file", kind)
        return kind

    return register
