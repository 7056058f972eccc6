"""The covariance bootstrap through HTTP, against values from mgcv and lme4."""

import numpy as np
import pytest

from tests import support

# Columns; the published and robust distances; the null fit on [-1, 1]: intercept variance,
# covariance, slope variance and noise.
REFERENCES = {
    "cd4.csv": (
        "subject month log_count",
        (5.0184, 0.026591),
        (0.108456, 0.048186, 0.089992, 0.074824),
    ),
    "dti_ms.csv": (
        "subject position fa",
        (0.070816, 0.00074698),
        (0.0025633, 0.00047207, 0.00094703, 0.0015668),
    ),
    "child_growth.csv": (
        "subject day height",
        (1142.92, 1.55264),
        (9.8061, 6.3841, 7.5715, 0.34297),
    ),
    "progesterone_nonconceptive.csv": (
        "cycle day log_progesterone",
        (1.90839, 0.073162),
        (0.66589, 0.091698, 0.15650, 0.22276),
    ),
}


def bootstrap(http, table, names, **options):
    body = support.request(
        dataset_id=support.upload(http, table.to_csv(index=False).encode()),
        columns=dict(zip(("subject", "time", "response"), names.split(), strict=True)),
        options=options,
    )
    return support.result(http, body)


@pytest.mark.parametrize("file", REFERENCES)
def test_distances_and_null_fits_match_the_references(service, real, file):
    names, distances, null_fit = REFERENCES[file]
    for calibration, distance in zip(("published", "robust"), distances, strict=True):
        result = bootstrap(service.http, real(file), names, calibration=calibration, n_resamples=19)
        assert result["statistic"] == pytest.approx(distance, rel=0.01)
    fit, time = result["details"]["null_model"], real(file)[names.split()[1]]
    effects = [
        [fit["intercept_variance"], fit["covariance"]],
        [fit["covariance"], fit["slope_variance"]],
    ]
    to_inner = np.array([[1, (time.max() + time.min()) / 2], [0, (time.max() - time.min()) / 2]])
    inner = (to_inner @ effects @ to_inner.T)[np.triu_indices(2)]
    assert [*inner, fit["noise_variance"]] == pytest.approx(null_fit, rel=0.01)


def test_cd4_gives_the_published_p_whatever_the_row_order_and_labels(service, real):
    table, names = real("cd4.csv"), REFERENCES["cd4.csv"][0]
    options = {"calibration": "published", "n_resamples": 4999}
    result = bootstrap(service.http, table, names, **options)
    assert result["p_value"] == pytest.approx(0.10, abs=0.03)
    other = table.assign(subject=[f"x{-label}" for label in table["subject"]])[::-1]
    assert support.answer(bootstrap(service.http, other, names, **options)) == support.answer(
        result
    )
