import numpy as np
import pandas as pd
import pytest

from services.intake import plan_job, read_upload, table_limits
from services.settings import Settings
from services.tables.options import ReadOptions
from tests.support import COLUMNS


def lane(subjects, visits, **request):
    patient, week = np.divmod(np.arange(subjects * visits), visits)
    score = np.random.default_rng(0).normal(size=len(week)).round(2)
    table = pd.DataFrame({"patient": patient, "week": week, "score": score})
    text = table.assign(site=[f"site {k % 45}" for k in patient]).to_csv(index=False)
    stored = read_upload(text.encode(), ReadOptions(), table_limits(Settings()))
    return plan_job("test", {"columns": COLUMNS} | request, stored, Settings())["lane"]


@pytest.mark.parametrize(("structure", "expected"), [("ar1", "short"), ("ar1h", "long")])
def test_a_variance_for_each_of_100_visits_takes_the_long_lane(structure, expected):
    options = {"formula": f"score ~ week + {structure}(week | patient)"}
    assert lane(400, 100, test="mixed-model", options=options) == expected


@pytest.mark.parametrize(("covariates", "expected"), [([], "short"), (["site"], "long")])
def test_a_checkup_with_45_sites_takes_the_long_lane(covariates, expected):
    assert lane(900, 8, test="checkup", columns=COLUMNS | {"covariates": covariates}) == expected
