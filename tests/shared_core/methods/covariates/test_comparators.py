import numpy as np
import pytest

from shared_core.base.errors import DataError
from shared_core.data.columns import Columns
from shared_core.methods.covariates import bootstrap_f
from shared_core.model.splines import Spline
from shared_core.tables.build import build_curves


def test_the_bootstrap_f_equals_refitting_both_models(study):
    columns = Columns(subject="id", time="t", response="y", covariates=["x", "z"])
    curves = build_curves(study(missing=0.2), columns, bootstrap_f.METHOD.needs)
    prepared = bootstrap_f._prepare(curves, bootstrap_f.BootstrapFOptions(tested=["x"]))
    basis, means = Spline.even(7).at(curves.scaled_time), np.eye(8)[curves.grid_index]
    x, z = (curves.covariates[name].values[:, None] * basis for name in "xz")
    null, full = np.hstack([means, z]), np.hstack([means, z, x])
    fitted = null @ np.linalg.lstsq(null, curves.response)[0]

    signs = np.vstack([np.ones(32), np.random.default_rng(0).choice([-1.0, 1.0], (5, 32))])
    responses = (fitted + signs[:, curves.curve] * (curves.response - fitted)).T
    small, large = (np.linalg.lstsq(design, responses)[1] for design in (null, full))
    np.testing.assert_allclose(prepared.flips.flipped(signs)[:, 0], small / large - 1)


def test_the_mixed_model_agrees_with_lme4(study, run, run_r, tmp_path):
    table = study(missing=0.2)
    table.to_csv(tmp_path / "study.csv", index=False)
    printed = run_r(
        f"""fit <- lmer(y ~ t + x + arm + I(t^2) + (1 | id), read.csv("{tmp_path / "study.csv"}"))
        b <- fixef(fit); v <- as.matrix(vcov(fit))
        wald <- b[4:6] %*% solve(v[4:6, 4:6], b[4:6])
        options(digits = 12)
        cat(b, sqrt(diag(v)), VarCorr(fit)$id, sigma(fit)^2, wald, 1 - pchisq(wald, 3))""",
        ["lme4"],
    )
    result = run("lme", table, ["x", "arm", "t^2"], tested=["arm"])
    details = result.details
    found = [
        *(row.estimate for row in details.coefficients),
        *(row.standard_error for row in details.coefficients),
        details.intercept_variance,
        details.noise_variance,
        result.statistic,
        result.p_value,
    ]
    np.testing.assert_allclose(found, np.array(printed.split(), float), rtol=1e-5)


def test_the_mixed_model_needs_repeated_rows(study, run):
    table = study()
    with pytest.raises(DataError, match="one row"):
        run("lme", table[table.id % 8 == table.t], ["x"])
