"""A function for each question. Each hands its own parameters, as `locals()`, to `ask`."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, Unpack

from curvecheck.keywords import Calibration, Covariates, Data, Fitted, Part, Settings, TermNames
from curvecheck.local import ask
from curvecheck.result import Result
from shared_core.base.errors import DataError, quoted, suggestion
from shared_core.formula.grammar import ErrorKind
from shared_core.methods.dropout.schema import Assumption


def checkup(
    data: Data | Fitted,
    formula: str | None = None,
    *,
    subject: Part = None,
    time: Part = None,
    response: str | None = None,
    group: Part = None,
    cluster: Part = None,
    covariates: Covariates = None,
    n_resamples: int | None = None,
    alpha: float = 0.05,
    seed: int | None = None,
    **more: Unpack[Settings],
) -> Result:
    """Do groups and covariates matter, by how much, and which model suits the data?

    Args:
        data: A path, a data frame, a matrix with a row for each curve, or a fitted `MixedLM`.
        formula: `score ~ age + sex` names the response and the covariates. A formula that says
            more is your own model, as is a fit, and the findings then check it: see `mixed_model`.
        subject, time, response: The columns. Those left out are guessed, with a warning.
        group: The column whose levels are compared.
        cluster: The independent unit, if that is larger than the subject.
        covariates: Terms such as `dose`, `dose^2` and `dose:arm`.
        n_resamples: The resamples for each test.
        alpha: The chance of any false alarm among the findings.
        seed: Without one, a seed is drawn and reported.
        **more: `where`, `levels`, `time_values`, `family`, `reading` and the other `Settings`.

    Example:
        >>> curvecheck.checkup(trial, subject="patient", time="week", response="score", group="arm")
    """
    return ask("test", "checkup", locals())


def mixed_model(
    data: Data | Fitted,
    formula: str | None = None,
    *,
    subject: Part = None,
    time: Part = None,
    response: str | None = None,
    group: Part = None,
    cluster: Part = None,
    covariates: Covariates = None,
    at: float | str | None = None,
    times: Sequence[float | str] | None = None,
    inference: Literal["auto", "satterthwaite", "kenward-roger", "sandwich"] | None = None,
    estimates: Sequence[Mapping[str, Any]] | None = None,
    by: TermNames = None,
    weights: Literal["equal", "proportional"] | None = None,
    adjust: Literal["holm", "dunnett", "none"] | None = None,
    alternative: Literal["two-sided", "less", "greater", "equivalent"] | None = None,
    margin: float | None = None,
    fallback: Sequence[ErrorKind] | None = None,
    checks: bool | None = None,
    drop_fixed_baseline: bool | None = None,
    n_resamples: int | None = None,
    alpha: float = 0.05,
    seed: int | None = None,
    **more: Unpack[Settings],
) -> Result:
    """Is this model adequate, and how large is the groups' difference at each visit?

    Args:
        data: A path, a data frame, a matrix with a row for each curve, or a `MixedLM` that was
            fitted by REML from a formula. A fit that cannot be carried over exactly raises
            `ModelError`.
        formula: As in lme4 or mmrm. It is parsed, never evaluated. By default, the usual model
            for the design.
        subject, time, response: The columns, where the formula does not settle them.
        group: The column whose levels are compared.
        cluster: The independent unit, if that is larger than the subject.
        covariates: Terms for the default model. A formula names its own.
        at: The visit whose difference gives `p_value`, or `average`. By default the last at which
            the groups are well seen.
        times: When to compare the groups, if the subjects share no visits.
        inference: `auto` answers from a repaired model where the data contradicts this one. The
            others take it as written.
        estimates: Further contrasts, such as
            `[{"label": "late", "groups": {"High": 1, "Placebo": -1}, "times": [16, 24]}]`.
        by: Factors within whose levels the groups are also compared.
        weights: Whether other factors' levels count alike in the means, or by their frequencies.
        adjust: How the effects allow for their number. `dunnett` compares with the reference.
        alternative, margin: What `p_value` is to show of group − reference. `greater` with a
            negative margin is non-inferiority. For a log response, odds or rates, give a ratio.
        fallback: The error structures to try, in order, if the formula's own cannot be fitted.
        checks: False skips the checks of the model's covariance and trend.
        drop_fixed_baseline: Whether to leave out a first visit at which everyone has one value.
        n_resamples: The resamples of each check.
        alpha: The level of the tests and the intervals.
        seed: Without one, a seed is drawn and reported.
        **more: `where`, `levels`, `time_values`, `family`, `reading` and the other `Settings`.

    Example:
        >>> curvecheck.mixed_model(trial, "score ~ arm * week + (week | patient)", group="arm")
    """
    return ask("test", "mixed-model", locals())


def dropout_sensitivity(
    data: Data | Fitted,
    formula: str | None = None,
    *,
    subject: Part = None,
    time: Part = None,
    response: str | None = None,
    group: Part = None,
    covariates: Covariates = None,
    at: float | str | None = None,
    assumptions: Assumption | Sequence[Assumption] | None = None,
    event_time: str | None = None,
    strategy: str | None = None,
    deltas: Sequence[float] | Mapping[str, float | Sequence[float]] | None = None,
    alpha: float = 0.05,
    seed: int | None = None,
    **more: Unpack[Settings],
) -> Result:
    """Does the trial's finding survive other assumptions about those who left?

    Args:
        data: As for `mixed_model`.
        formula: The imputation model. The analysis is the ANCOVA at `at` on the group and the
            formula's other covariates. By default, the usual model for the design.
        subject, time, response: The columns, where the formula does not settle them.
        group: The arms. The first level is the reference.
        covariates: Baseline terms for the default model. A formula names its own.
        at: The visit to analyse, or `average`. By default the last at which the arms are well seen.
        assumptions: What to assume of values missing after an event. By default, all four.
        event_time: A column with the time of each subject's intercurrent event. By default, the
            visit after the last one seen.
        strategy: A column with each subject's own assumption.
        deltas: Shifts of the values imputed after the event, for every arm or by its label.
        alpha: The level of the tests and the intervals.
        seed: It is reported, and changes nothing: this test draws no random numbers.
        **more: `where`, `levels`, `time_values`, `reading` and the other `Settings`.

    Example:
        >>> curvecheck.dropout_sensitivity(trial, subject="patient", time="week", response="score",
        ...                                group="arm")
    """
    return ask("test", "dropout-sensitivity", locals())


def effect_curves(
    data: Data,
    formula: str | None = None,
    *,
    subject: Part = None,
    time: Part = None,
    response: str | None = None,
    group: Part = None,
    cluster: Part = None,
    covariates: Covariates = None,
    windows: Sequence[Sequence[float]] | None = None,
    margin: float | None = None,
    n_resamples: int | None = None,
    alpha: float = 0.05,
    seed: int | None = None,
    **more: Unpack[Settings],
) -> Result:
    """Where along the curve does each term matter, and by how much?

    Args:
        data: A path, a data frame, or a matrix with a row for each curve.
        formula: Fixed terms as in R, without the time: each coefficient is a curve over it. By
            default, the group and the covariates.
        subject, time, response: The columns. Those left out are guessed, with a warning.
        group: The column whose levels are compared. `p_value` is then about it alone.
        cluster: The subject or the animal, where each has several curves.
        covariates: Terms such as `dose`, `dose^2` and `dose:arm`. A formula names its own.
        windows: Stretches of time to average over, each a start and an end.
        margin: Find where each band lies within ± this or, for a ratio, within this factor.
        n_resamples: How many draws calibrate the bands.
        alpha: The level of the tests, the bands and the intervals.
        seed: Without one, a seed is drawn and reported.
        **more: `where`, `levels`, `time_values`, `family`, `reading` and the other `Settings`.

    Example:
        >>> curvecheck.effect_curves(trial, "score ~ arm + sleep", subject="patient", time="week")
    """
    return ask("test", "effect-curves", locals())


def covariance_test(
    data: Data,
    *,
    subject: Part = None,
    time: Part = None,
    response: str | None = None,
    group: Part = None,
    cluster: Part = None,
    covariates: Covariates = None,
    method: Literal["score", "bootstrap", "direct", "multivariate"] = "score",
    null: Literal["linear", "intercept", "quadratic", "cubic", "gaussian", "exponential"]
    | None = None,
    suggest: bool | None = None,
    n_basis: int | None = None,
    calibration: Calibration = None,
    n_resamples: int | None = None,
    alpha: float = 0.05,
    seed: int | None = None,
    **more: Unpack[Settings],
) -> Result:
    """Is a random intercept and slope, or another parametric covariance, enough?

    Args:
        data: A path, a data frame, or a matrix with a row for each curve.
        subject, time, response: The columns. Those left out are guessed, with a warning.
        group, cluster, covariates: With `score`, what else the mean or the sampling depends on.
        method: `score` says where the covariance fails. The others are the papers' tests.
        null: The covariance under test. By default `linear`, a random intercept and slope.
        suggest: With `score`, whether to look for a richer polynomial after a rejection.
        n_basis: With `bootstrap`, the B-splines along each axis of the smooth covariance.
        calibration: With `bootstrap`, `published` keeps the paper's assumptions.
        n_resamples: How many resamples calibrate the test.
        alpha: The level of the test.
        seed: Without one, a seed is drawn and reported.
        **more: `where`, `levels`, `time_values`, `reading` and the other `Settings`.

    Example:
        >>> curvecheck.covariance_test(trial, subject="patient", time="week", response="score")
    """
    return _ask_by_method("covariance", locals())


def mean_test(
    data: Data,
    *,
    subject: Part = None,
    time: Part = None,
    response: str | None = None,
    group: Part = None,
    cluster: Part = None,
    covariates: Covariates = None,
    method: Literal["plrt", "l2", "bands"] = "plrt",
    null: Literal["zero", "constant", "linear", "quadratic", "cubic"] | None = None,
    reference: str | None = None,
    pairs: Literal["all", "reference"] | None = None,
    n_knots: int | None = None,
    covariance: Literal["functional", "independent", "exchangeable", "exponential", "linear"]
    | None = None,
    pve: float | None = None,
    calibration: Calibration = None,
    n_resamples: int | None = None,
    alpha: float = 0.05,
    seed: int | None = None,
    **more: Unpack[Settings],
) -> Result:
    """Do the groups' mean curves differ, or does the mean curve have this shape?

    Args:
        data: A path, a data frame, or a matrix with a row for each curve.
        subject, time, response: The columns. Those left out are guessed, with a warning.
        group: The column whose levels are compared.
        cluster: The independent unit, if that is larger than the subject.
        covariates: With `bands`, terms to adjust for.
        method: `plrt` suits any times, `l2` needs a common grid, and `bands` says where.
        null: The shape of the mean (by default `constant`), or of the groups' difference (by
            default `zero`). With groups, `constant` asks whether they change differently.
        reference: The group that is subtracted from the others. By default the first.
        pairs: With `bands`, which pairs of groups get a band.
        n_knots: The spline's knots.
        covariance: With `plrt`, how a curve's rows are correlated.
        pve: The share of variance that the `published` functional covariance keeps.
        calibration: With `plrt` or `l2`, `published` keeps the paper's assumptions.
        n_resamples: How many resamples calibrate the test.
        alpha: The level of the test and the intervals.
        seed: Without one, a seed is drawn and reported.
        **more: `where`, `levels`, `time_values`, `family`, `reading` and the other `Settings`.

    Example:
        >>> curvecheck.mean_test(trial, subject="patient", time="week", response="score",
        ...                      group="arm", null="constant")
    """
    return _ask_by_method("mean", locals())


def covariate_test(
    data: Data,
    *,
    covariates: Covariates,
    subject: Part = None,
    time: Part = None,
    response: str | None = None,
    cluster: Part = None,
    method: Literal["score", "quasi-f", "bootstrap-f", "lme"] = "score",
    tested: TermNames = None,
    reduced: TermNames = None,
    term_table: bool | None = None,
    n_basis: int | None = None,
    denoise: TermNames = None,
    missing: Literal["pairwise", "complete"] | None = None,
    p_method: Literal["auto", "exact", "three-moment"] | None = None,
    bin_width: float | None = None,
    pve: float | None = None,
    calibration: Calibration = None,
    n_resamples: int | None = None,
    alpha: float = 0.05,
    seed: int | None = None,
    **more: Unpack[Settings],
) -> Result:
    """Is a covariate related to the response, given the others?

    Args:
        data: A path, a data frame, or a matrix with a row for each curve.
        covariates: Terms such as `dose`, `dose^2` and `dose:arm`.
        subject, time, response: The columns. Those left out are guessed, with a warning.
        cluster: The independent unit, if that is larger than the subject.
        method: `score` suits any times, and `quasi-f` shared visits. The others are comparators.
        tested: The terms to test together, adjusted for the rest. By default, all.
        reduced: In place of `tested`, the terms of a simpler model.
        term_table: With several terms, whether also to test each given the rest.
        n_basis: The B-splines of each coefficient curve. 1 makes the effects constant.
        denoise: Covariates to replace by their smooth curves.
        missing: With `quasi-f`, which subjects each covariance is estimated from.
        p_method: With `quasi-f`, how the p-value is computed.
        bin_width: With `quasi-f`, the width of bins for drifting visit times.
        pve: The share of the errors' smooth variance that `published` keeps.
        calibration: With `score` or `quasi-f`, `published` keeps the paper's assumptions.
        n_resamples: How many resamples calibrate the test.
        alpha: The level of the test and the intervals.
        seed: Without one, a seed is drawn and reported.
        **more: `where`, `levels`, `time_values`, `family`, `reading` and the other `Settings`.

    Example:
        >>> curvecheck.covariate_test(trial, subject="patient", time="week", response="score",
        ...                           covariates=["arm", "sleep"], tested="sleep")
    """
    return _ask_by_method("covariate", locals())


def trend_test(
    data: Data,
    *,
    subject: Part = None,
    time: Part = None,
    response: str | None = None,
    cluster: Part = None,
    covariates: Covariates = None,
    method: Literal["gof", "cusum", "sizer"] = "gof",
    degree: int | None = None,
    curve: Literal["exponential", "logistic", "gompertz", "emax"] | None = None,
    random: Literal["intercept", "slope"] | None = None,
    bandwidth: float | None = None,
    variance: Literal["constant", "local"] | None = None,
    statistic: Literal["cvm", "ks"] | None = None,
    sensitivity: bool | None = None,
    n_bandwidths: int | None = None,
    n_locations: int | None = None,
    calibration: Calibration = None,
    n_resamples: int | None = None,
    alpha: float = 0.05,
    seed: int | None = None,
    **more: Unpack[Settings],
) -> Result:
    """Is the mixed model's trend right?

    Args:
        data: A path, a data frame, or a matrix with a row for each curve.
        subject, time, response: The columns. Those left out are guessed, with a warning.
        cluster: The independent unit, if that is larger than the subject.
        covariates: Further terms of the model's mean.
        method: `gof` compares with a smooth trend, `cusum` adds up residuals, and `sizer` maps
            where and at what scale the trend fails.
        degree: The degree of the polynomial in time. By default 1.
        curve: A nonlinear trend in place of the polynomial.
        random: Each subject's own effects.
        bandwidth: With `gof`, the kernel's half-width, in the units of time.
        variance: With `gof`, `local` lets the noise change over time.
        statistic: With `gof`, Cramér-von Mises or Kolmogorov-Smirnov.
        sensitivity: With `gof`, whether to repeat at half and twice the bandwidth.
        n_bandwidths, n_locations: With `sizer`, the rows and the columns of each map.
        calibration: `published` keeps the paper's assumptions.
        n_resamples: How many resamples calibrate the test.
        alpha: The level of the test.
        seed: Without one, a seed is drawn and reported.
        **more: `where`, `levels`, `time_values`, `family`, `reading` and the other `Settings`.

    Example:
        >>> curvecheck.trend_test(trial, subject="patient", time="week", response="score", degree=2)
    """
    return _ask_by_method("trend", locals())


def run(test: str, data: Data | Fitted, **more: Any) -> Result:
    """Run any test by its name in the service, for programs that choose it as they go.

    Args:
        test: A name that `curvecheck tests` lists, such as `mean-plrt`.
        data: As for the other functions.
        **more: The columns, the test's options, `alpha`, `seed` and the `Settings`.

    Example:
        >>> curvecheck.run("mean-plrt", trial, subject="patient", time="week", response="score")
    """
    return ask("test", test, locals())


TESTS = {
    "covariance": {m: f"covariance-{m}" for m in ("score", "bootstrap", "direct", "multivariate")},
    "mean": {m: f"mean-{m}" for m in ("plrt", "l2", "bands")},
    "covariate": {m: f"covariate-{m}" for m in ("score", "quasi-f", "bootstrap-f", "lme")},
    "trend": {"gof": "mixed-model-gof", "cusum": "mixed-model-cusum", "sizer": "sizer"},
}


def _ask_by_method(question: str, arguments: dict[str, Any]) -> Result:
    method, tests = arguments["method"], TESTS[question]
    if method not in tests:
        message = f"There is no method {quoted(method)}. {suggestion(str(method), tests)}"
        raise DataError("unknown_test", message, "method")
    return ask("test", tests[method], arguments | {"method": None})
