"""Rejection rates for the validation tables, by the same code that runs a study."""

import hashlib
import json
import multiprocessing
import sys
import time
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import real_data
from benchmarks.same.compare import differences
from benchmarks.same.replay import Replicate, as_matrix, first_replicates
from shared_core.base.arrays import Matrix, Vector
from shared_core.catalogue import METHODS
from shared_core.data.columns import Columns
from shared_core.framework.method import AnyMethod, extra_terms
from shared_core.framework.results import Result
from shared_core.simulation.catalogue import PLACEBOS, SCENARIOS
from shared_core.simulation.sources import Sampler
from shared_core.studies.replicates import RejectionRate, run_replicate
from shared_core.tables.build import build_curves

ALPHA = 0.05


@dataclass(frozen=True)
class Plan:
    """How the command line asked for cells to be computed."""

    jobs: int = 1
    reuse: bool = False
    cache: Path = real_data.ROOT / "build" / "validation"


PLAN = Plan()


@dataclass(frozen=True)
class Source:
    """Where data sets come from. The seed is a hash of the label, so nobody chooses it."""

    label: str
    sampler: Callable[[AnyMethod, Any], Sampler]

    @property
    def seed(self) -> int:
        return zlib.crc32(self.label.encode())


def scenario(name: str, **settings: Any) -> Source:
    model = SCENARIOS[name]
    design = model.design(**settings)
    return Source(
        f"{name} {sorted(settings.items())}", lambda method, _: model.sampler(design, method.needs)
    )


def placebo(name: str, file: str, **columns: Any) -> Source:
    def sampler(method: AnyMethod, options: Any) -> Sampler:
        curves = build_curves(
            real_data.read(file), Columns(**columns), method.needs, extra_terms(options)
        )
        return PLACEBOS[name].prepare(curves, method.check(curves, options))

    return Source(f"{name} {file} {sorted(columns.items())}", sampler)


def p_value(result: Result[Any]) -> list[float]:
    return [result.p_value]


def outcomes(
    source: Source,
    test: str,
    *,
    replicates: int = 1000,
    read: Callable[[Result[Any]], list[float]] = p_value,
    **options: Any,
) -> Matrix:
    """Return what `read` takes from each result, shape (replicates, values); NaN if refused."""
    method = METHODS[test]
    chosen = method.options(**options)

    def prepare() -> Replicate:
        sampler = source.sampler(method, chosen)

        def one(replicate: int) -> list[float] | None:
            result = run_replicate(sampler, method, chosen, ALPHA, source.seed, replicate)
            return None if result is None else read(result)

        return one

    label = f"{source.label} {test} {sorted(options.items())} {read.__name__}"
    return repeat(label, replicates, prepare)


def rate(source: Source, test: str, *, replicates: int = 1000, **options: Any) -> str:
    """Return the percentage of data sets on which the test rejects at 5%."""
    return percent(outcomes(source, test, replicates=replicates, **options)[:, 0])


def percent(p_values: Vector, alpha: float = ALPHA) -> str:
    counted = RejectionRate.of(p_values, alpha)
    shown = "none" if counted.rate is None else f"{100 * counted.rate:.1f}"
    return f"{shown} ({counted.refused} refused)" if counted.refused else shown


def repeat(label: str, replicates: int, prepare: Callable[[], Replicate]) -> Matrix:
    """Compute one cell, or take it from the cache. `prepare` returns the work of a replicate."""
    one = prepare()
    compute = partial(_all_replicates, label, replicates, one)
    return np.array(cached(f"{label} {replicates}", first_replicates(one), compute))


def cached(label: str, start: Any, compute: Callable[[], Any]) -> Any:
    """Return what `compute` gives, as JSON, and store it beside `start`.

    `start` is the whole results of the work's first replicates, by today's code. With `--reuse`,
    a stored value is returned instead, but only if it was stored with the same `start`.
    """
    path = PLAN.cache / f"{hashlib.sha256(label.encode()).hexdigest()}.json"
    if PLAN.reuse and path.exists():
        stored = json.loads(path.read_bytes())
        if not any(differences(stored["start"], start)):
            return stored["value"]
        print(f"Does not replay, so it is computed anew: {label}", file=sys.stderr)
    value = compute()
    path.parent.mkdir(parents=True, exist_ok=True)
    unfinished = path.with_suffix(".part")
    unfinished.write_text(json.dumps({"start": start, "value": value}), encoding="utf-8")
    unfinished.replace(path)
    return value


def _all_replicates(label: str, replicates: int, one: Replicate) -> list[list[float]]:
    global _replicate
    started, _replicate = time.perf_counter(), one
    if PLAN.jobs > 1:
        with multiprocessing.get_context("fork").Pool(PLAN.jobs) as pool:
            rows = pool.map(_run_inherited, range(replicates), chunksize=10)
    else:
        rows = [one(index) for index in range(replicates)]
    values, seconds = as_matrix(rows), time.perf_counter() - started
    print(f"{percent(values[:, 0])}% in {seconds:.0f} s: {label}", file=sys.stderr)
    return values.tolist()


# Samplers are closures, which cannot be sent to a process. Forked ones inherit this instead.
_replicate: Replicate


def _run_inherited(index: int) -> list[float] | None:
    return _replicate(index)
