"""The ranks of an MPI program as an executor.

The first rank makes the call, and so takes every decision, such as when time has run out. The
others only run the chunks that it hands out. mpi4py's own executor would leave the first rank idle,
and needs threads, which an MPI that another library has started may not allow.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future
from functools import partial
from typing import Any, NamedTuple, TypeAlias, TypeVar

T = TypeVar("T")
Communicator: TypeAlias = Any  # of mpi4py
Task: TypeAlias = Callable[[], Any]

_POLL = 1e-3  # seconds


class Attempt(NamedTuple):
    value: Any = None
    error: Exception | None = None


def _attempt(task: Task | None) -> Attempt:
    try:
        return Attempt(task and task())
    except Exception as error:
        return Attempt(error=error)


def _meet(world: Communicator) -> None:
    """A plain barrier would keep the core busy while it waits."""
    request = world.Ibarrier()
    while not request.Test():
        time.sleep(_POLL)


def _hand_out(world: Communicator, messages: Sequence[object] | None) -> Any:
    _meet(world)
    return world.scatter(messages)


def _run_and_gather(world: Communicator, task: Task | None) -> list[Attempt]:
    attempt = _attempt(task)
    _meet(world)
    return world.gather(attempt)


class Ranks(Executor):
    """Work is done while `as_completed` is read, in rounds of one task for each rank."""

    def __init__(self, world: Communicator) -> None:
        self.world, self.num_workers = world, world.size
        self.waiting: dict[Future, Task] = {}

    def submit(self, fn: Callable[..., T], /, *args: Any, **kwargs: Any) -> Future[T]:
        future: Future[T] = Future()
        self.waiting[future] = partial(fn, *args, **kwargs)
        future.add_done_callback(self.waiting.pop)
        return future

    def as_completed(self, futures: list[Future], timeout: float | None) -> Iterator[Future]:
        """A round cannot be stopped, so the caller looks at the time between them."""
        size = self.num_workers
        for some in (futures[i : i + size] for i in range(0, len(futures), size)):
            own, *others = [self.waiting[x] for x in some] + [None] * (size - len(some))
            _hand_out(self.world, [None, *others])
            for future, attempt in zip(some, _run_and_gather(self.world, own), strict=False):
                if attempt.error is None:
                    future.set_result(attempt.value)
                else:
                    future.set_exception(attempt.error)
            yield from some


def shared(world: Communicator | None, call: Callable[[Ranks | None], T]) -> T:
    """Every rank must come here. All get what the `call` gives on the first, or its error."""
    if world is None or world.size == 1:
        return call(None)
    if world.rank == 0:
        message = _attempt(partial(call, Ranks(world)))
        _hand_out(world, [None, *[message] * (world.size - 1)])
    else:
        while not isinstance(message := _hand_out(world, None), Attempt):
            _run_and_gather(world, message)
    if message.error is not None:
        raise message.error
    return message.value
