import pandas as pd
import pytest

from services.intake import read_upload
from services.preview import preview_table
from services.tables.limits import TableLimits
from services.tables.options import ReadOptions
from tests.standard_tables import ADAM, OMOP, REDCAP, SDTM
from tests.support import TABLE

WIDE = TABLE.pivot(index=["patient", "arm"], columns="week", values="score").add_prefix("week_")
NAMELESS = TABLE.set_axis(list("甲乙丙丁戊"), axis=1)
DATES = pd.Timestamp("2025-01-13") + pd.to_timedelta(7 * TABLE.week, "D")


def whole_guess(frame):
    table = read_upload(frame.to_csv(index=False).encode(), ReadOptions(), TableLimits())
    return preview_table(table).guess


def guess(frame):
    found = whole_guess(frame)
    return found.subject, found.time, found.response, found.group, found.wide


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("cd4.csv", ("subject", "month", "log_count", None)),
        ("gait.csv", ("subject", "cycle", "knee", None)),
        ("progesterone.csv", ("cycle", "day", "log_progesterone", "group")),
        ("dti.csv", ("subject", "position", "fa", "group")),
        ("dti_visits.csv", ("subject", "position", "fa", "visit")),
    ],
)
def test_the_real_data_sets_are_guessed(real, name, expected):
    assert guess(real(name)) == (*expected, False)


@pytest.mark.parametrize(
    "frame",
    [NAMELESS, NAMELESS.sort_values("丙"), NAMELESS.sample(frac=1, random_state=0)],
    ids=["by subject", "by time", "shuffled"],
)
def test_the_values_suffice_where_the_names_say_nothing(frame):
    assert guess(frame) == ("甲", "丙", "戊", "乙", False)


def test_dates_are_a_time():
    frame = TABLE.assign(seen=DATES).drop(columns="week")
    assert guess(frame) == ("patient", "seen", "score", "arm", False)


def test_wide_tables_are_told_from_long_ones_with_numbered_columns():
    assert guess(WIDE.reset_index()) == ("patient", None, None, "arm", True)
    assert guess(WIDE) == ("row", None, None, None, True)
    items = TABLE.rename(columns={"sleep": "item1", "score": "item2"})
    assert guess(items) == ("patient", "week", "item2", "arm", False)


def test_a_wide_table_with_two_measures_names_one():
    both = WIDE.add_prefix("sbp_").join(WIDE.iloc[:, :3].add_prefix("pulse_"))
    assert guess(both.reset_index()) == ("patient", None, "sbp_week", "arm", True)
    assert list(whole_guess(both.rename(columns=str.upper)).runs) == ["SBP_WEEK", "PULSE_WEEK"]


def test_labels_that_restart_and_an_age_do_not_make_a_wide_table_long():
    frame = WIDE.reset_index().sort_values("arm")
    frame = frame.assign(patient=frame.groupby("arm").cumcount() + 1, Age=range(20, 50))
    assert guess(frame) == ("patient", None, None, "arm", True)


def test_headings_that_tell_no_time_and_a_group_of_0_and_1_are_seen():
    frame = WIDE.iloc[:, :2].set_axis(["Pre", "Post"], axis=1).reset_index()
    assert guess(frame) == ("patient", None, None, "arm", True)
    coded = frame.assign(injured=(frame["arm"] == "treated").astype(int)).drop(columns="arm")
    assert guess(coded) == ("patient", None, None, "injured", True)


def test_a_wide_table_of_trials_has_its_animals_as_clusters(real):
    found = whole_guess(real("lick.csv"))
    assert (found.wide, found.subject, found.cluster) == (True, "curve", "mouse")


def test_nothing_is_guessed_from_one_row():
    assert guess(TABLE.head(1)) == (None, None, None, None, False)


@pytest.mark.parametrize(
    ("frame", "expected"),
    [
        (ADAM, ("USUBJID", "AVISITN", "AVAL", "TRTP", "ADaM", "PARAMCD")),
        (
            ADAM.assign(AVISITN=ADAM["AVISITN"] + 2),
            ("USUBJID", "AVISIT", "AVAL", "TRTP", "ADaM", "PARAMCD"),
        ),
        (ADAM.rename(columns=str.lower), ("usubjid", "avisitn", "aval", "trtp", "ADaM", "paramcd")),
        (SDTM, ("USUBJID", "VISIT", "QSSTRESN", None, "SDTM", "QSTESTCD")),
        (
            OMOP,
            (
                "person_id",
                "measurement_date",
                "value_as_number",
                None,
                "OMOP",
                "measurement_concept_id",
            ),
        ),
        (REDCAP, ("study_no", "redcap_event_name", "madrs", "arm", "REDCap", None)),
    ],
)
def test_the_standards_columns_are_known(frame, expected):
    found = whole_guess(frame)
    parameter = found.parameter and found.parameter.column
    assert (*guess(frame)[:4], found.standard, parameter) == expected


def test_the_measures_are_offered_with_their_names():
    values = whole_guess(OMOP[1:]).parameter.values
    assert [(v.value, v.label, v.rows) for v in values] == [
        ("102", "SLEEP", 150),
        ("101", "SCORE", 149),
    ]


def test_visit_labels_are_a_time_and_a_transposed_table_is_seen():
    labelled = NAMELESS.assign(丙="Week " + NAMELESS["丙"].astype(str))
    assert guess(labelled) == ("甲", "丙", "戊", "乙", False)
    turned = whole_guess(WIDE.droplevel("patient").T.rename_axis("week").reset_index())
    assert (turned.transposed, turned.time, turned.group) == (True, "week", "group")


def test_percentages_can_be_the_response():
    assert guess(TABLE.assign(score=TABLE["score"].astype(str) + "%"))[2] == "score"


def test_a_centre_in_which_labels_restart_is_not_taken_for_the_group(real):
    assert whole_guess(real("respiratory.csv")).group == "treat"
