"""The example, laid out as CDISC, OMOP and REDCap lay out their exports."""

import numpy as np
import pandas as pd

from tests.support import TABLE

TRIAL = TABLE[TABLE["week"] < 5]
_BOTH = pd.concat([TRIAL.assign(code="SCORE"), TRIAL.assign(code="SLEEP", score=TRIAL["sleep"])])
_BOTH = _BOTH.sort_index(kind="stable").reset_index(drop=True)
_VISIT = _BOTH["week"].map(lambda week: f"Week {week}" if week else "Baseline")
_DATE = (pd.Timestamp("2025-01-06") + pd.to_timedelta(_BOTH["week"], "W")).dt.strftime("%F")
_FIRST = TRIAL["week"] == 0

ADAM = pd.DataFrame(
    {
        "STUDYID": "S1",
        "USUBJID": _BOTH["patient"],
        "TRTP": _BOTH["arm"],
        "PARAMCD": _BOTH["code"],
        "PARAM": _BOTH["code"].map({"SCORE": "Score <b>(points)", "SLEEP": "Sleep (h)"}),
        "AVAL": _BOTH["score"],
        "AVISIT": _VISIT,
        "AVISITN": _BOTH["week"],
        "ADY": 7 * _BOTH["week"] + 1,
    }
)
SDTM = pd.DataFrame(
    {
        "USUBJID": _BOTH["patient"],
        "QSSEQ": _BOTH.index % 10 + 1,
        "QSTESTCD": _BOTH["code"],
        "QSSTRESN": _BOTH["score"],
        "VISITNUM": 10 * _BOTH["week"] + 20,
        "VISIT": _VISIT.str.upper(),
        "QSDTC": _DATE,
    }
)
OMOP = pd.DataFrame(
    {
        "measurement_id": _BOTH.index + 1,
        "person_id": _BOTH.index // 10 + 1,
        "measurement_concept_id": np.where(_BOTH["code"] == "SCORE", 101, 102),
        "measurement_date": _DATE,
        "value_as_number": _BOTH["score"],
        "visit_occurrence_id": _BOTH.index // 2,
        "measurement_source_value": _BOTH["code"],
    }
)


def questionnaire():
    """Return a simulated ADQS: three scales, baseline and LOCF rows, retests, pooled sites."""
    rng, rows = np.random.default_rng(0), []
    for k in range(72):
        arm, site = k % 3, ("701", "703", "900", "999")[k // 3 % 4]
        person = {"USUBJID": f"01-{k:03}", "SITEGR1": site, "TRTPN": (0, 54, 81)[arm]}
        person["TRTP"] = ("Placebo", "Low dose", "High dose")[arm]
        last = rng.choice([8, 16, 24], p=[0.15, 0.15, 0.7])
        for code, level in (("ACTOT", 24), ("ACITM01", 9), ("NPTOT", 50)):
            own = rng.normal(level, level / 6)
            base = value = round(own + rng.normal(0, 2))
            for week in (0, 8, 16, 24):
                if 0 < week <= last:
                    value = round(own + week * (3 - arm) / 24 + k // 3 % 4 + rng.normal(0, 2))
                row = person | {"PARAMCD": code, "AVISITN": week, "BASE": base, "ANL01FL": "Y"}
                row |= {"AVISIT": f"Week {week}" if week else "Baseline", "AVAL": value}
                row |= {"CHG": value - base if week else None, "DTYPE": "LOCF" * int(week > last)}
                rows.append(row)
                if week == 8 and k % 10 == 0:
                    rows.append(row | {"AVAL": value + 5, "CHG": value + 5 - base, "ANL01FL": ""})
    return pd.DataFrame(rows)


REDCAP = pd.DataFrame(
    {
        "study_no": TRIAL["patient"],
        "redcap_event_name": TRIAL["week"].map(
            lambda w: f"week_{w}_arm_1" if w else "baseline_arm_1"
        ),
        "arm": TRIAL["arm"].where(_FIRST),
        "madrs": TRIAL["score"],
        "age": (TRIAL.index // 12 + 30).where(_FIRST),
        "visit_complete": TRIAL.index % 3,
    }
)
