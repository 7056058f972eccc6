"""Run a study from Python, with no server."""

from dataclasses import replace
from typing import Any

import pandas as pd
from pydantic import ValidationError

from shared_core.base.errors import DataError, quoted, suggestion
from shared_core.base.schema import request_error
from shared_core.data.columns import Columns
from shared_core.framework.method import Progress, extra_terms
from shared_core.framework.runner import check_alpha_and_seed, draw_seed, no_progress, run_blocks
from shared_core.studies.plans import Run, plan_study
from shared_core.studies.schema import KINDS, StudyResult
from shared_core.tables.build import build_curves


def run_study(
    kind: str,
    test: str,
    table: pd.DataFrame | None = None,
    *,
    alpha: float = 0.05,
    seed: int | None = None,
    progress: Progress = no_progress,
    **settings: Any,
) -> StudyResult:
    """Run a `scenario` study, or a `power` or `placebo` study of a table.

    `settings` holds the fields of `Columns` (`subject`, `time`, ...) and of that kind of study
    (`subjects`, `replicates`, `options`, ...). Bad data and bad settings raise `DataError`.
    """
    if kind not in KINDS:
        message = f"There is no kind of study {quoted(kind)}. {suggestion(kind, KINDS)}"
        raise DataError("invalid_request", message, "kind")
    check_alpha_and_seed(alpha, seed)
    if columns := {name: settings.pop(name) for name in Columns.model_fields if name in settings}:
        settings["columns"] = columns
    try:
        asked = KINDS[kind].model_validate({"kind": kind, "test": test, **settings})
    except ValidationError as error:
        raise request_error(error) from None
    run = Run(alpha, draw_seed() if seed is None else seed)
    if table is not None:
        run = replace(
            run,
            read=lambda columns, method, options: build_curves(
                table, columns, method.needs, extra_terms(options)
            ),
        )
    return run_blocks(plan_study(asked, run)[1], progress)
