"""Run any test on a DataFrame, with no server."""

from typing import Any

import pandas as pd
from pydantic import ValidationError

from shared_core.base.schema import request_error
from shared_core.catalogue import find_method
from shared_core.data.columns import Columns
from shared_core.framework.method import Progress, extra_terms
from shared_core.framework.results import Result
from shared_core.framework.runner import (
    Analysis,
    check_alpha_and_seed,
    draw_seed,
    no_progress,
    run_blocks,
)
from shared_core.tables.build import build_curves


def run_test(
    test: str,
    table: pd.DataFrame,
    *,
    alpha: float = 0.05,
    seed: int | None = None,
    progress: Progress = no_progress,
    **settings: Any,
) -> Result[Any]:
    """Run a test of the catalogue on a table.

    `settings` holds the fields of `Columns` (`subject`, `time`, `response`, `group`, ...) and the
    test's options. Bad data and bad settings raise `DataError`.
    """
    method = find_method(test)
    check_alpha_and_seed(alpha, seed)
    parts = {name: settings.pop(name) for name in Columns.model_fields if name in settings}
    try:
        columns, options = Columns(**parts), method.options(**settings)
    except ValidationError as error:
        raise request_error(error) from None
    curves = build_curves(table, columns, method.needs, extra_terms(options))
    options = method.check(curves, options)
    seed = draw_seed() if seed is None else seed
    return run_blocks(Analysis(method, curves, options, alpha, seed), progress)
