"""Estimated against true errors: python -m benchmarks.calibration [--count 36] [--seed 1]."""

import argparse
import warnings
from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from . import devices, quenches, slopes, tables, truths, truths_wider
from .truths import Question

MODES: dict[str, dict[str, Any]] = {
    "plain": {},
    "errors=True": {"errors": True},
    "accuracy=0.01": {"accuracy": 0.01, "time_limit": 120},
}
QUESTIONS = {
    "basic": truths.KINDS,
    "wider": truths_wider.KINDS,
    "tables": tables.KINDS,
    "slopes": slopes.KINDS,
    "devices": devices.KINDS,
    "quenches": quenches.KINDS,
}
_KNOWN = 5e-4  # how well the true values are known, relative to themselves


@dataclass
class Number:
    """Errors are relative to the true value."""

    mode: str
    kind: str
    name: str
    error: float
    estimate: float
    warned: bool

    @property
    def is_silently_wrong(self) -> bool:
        return not (self.warned or self.error <= max(0.02, 2 * self.estimate))


def _numbers(mode: str, asked: Question) -> Iterator[Number]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run = asked.call(workers=1, **MODES[mode])
    run = run.isel(spin=0, missing_dims="ignore")
    for name, answer in asked.answers.items():
        part, true = answer if isinstance(answer, tuple) else (np.asarray, answer)
        errors = np.abs(part(run[name].values) / true - 1)
        estimates = np.abs(part(run[f"{name}_error"].values) / true)
        for error, estimate in zip(errors.flat, estimates.flat, strict=True):
            yield Number(mode, asked.kind, name, error, estimate, bool(caught))


def ask(modes: list[str], seed: int, questions: str, index: int) -> list[Number]:
    kinds = QUESTIONS[questions]
    asked = kinds[index % len(kinds)](np.random.default_rng([seed, index]))
    return [number for mode in modes for number in _numbers(mode, asked)]


def _row(label: str, numbers: list[Number]) -> str:
    errors, estimates = np.array([(x.error, x.estimate) for x in numbers]).T
    cells = [
        label,
        str(len(numbers)),
        f"{np.median(errors):.2%}",
        f"{np.mean(errors <= 2 * estimates + _KNOWN):.0%}",
        f"{np.median(np.maximum(estimates, _KNOWN) / np.maximum(errors, _KNOWN)):.1f}",
        str(sum(x.is_silently_wrong for x in numbers)),
        f"{np.mean([x.warned for x in numbers]):.0%}",
    ]
    return "| " + " | ".join(cells) + " |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=36)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--modes", nargs="+", choices=MODES, default=list(MODES))
    parser.add_argument("--detail", action="store_true", help="a row for each kind and variable")
    parser.add_argument("--questions", choices=QUESTIONS, default="basic")
    parser.add_argument("--workers", type=int, help="processes; by default one for each core")
    arguments = parser.parse_args()
    groups = defaultdict(list)
    with ProcessPoolExecutor(arguments.workers) as pool:
        work = partial(ask, arguments.modes, arguments.seed, arguments.questions)
        questions = list(pool.map(work, range(arguments.count)))
        for number in (x for found in questions for x in found):
            groups[number.mode].append(number)
            if arguments.detail:
                groups[f"{number.mode}: {number.kind}: {number.name}"].append(number)
    print(
        "| call | numbers | median error | within twice the estimate "
        "| median estimate over error | silently wrong | warned |"
    )
    print("| --- " * 7 + "|")
    for label in sorted(groups):
        print(_row(label, groups[label]))
    for mode in arguments.modes:
        quiet = sum(not any(x.warned for x in found if x.mode == mode) for found in questions)
        print(f"{mode}: {quiet} of {len(questions)} questions ended without a warning")
    if wrong := [x for mode in arguments.modes for x in groups[mode] if x.is_silently_wrong]:
        raise SystemExit("\n".join(map(str, wrong)))


if __name__ == "__main__":
    main()
