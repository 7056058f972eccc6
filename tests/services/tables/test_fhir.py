import json
from functools import partial
from itertools import product

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import curvecheck
from services.tables.limits import TableLimits
from services.tables.reading import table_from_json
from shared_core.analysis import run_test
from shared_core.base.errors import DataError
from shared_core.tables.lookup import Lookup
from tests.shared_core.notices import codes

WEIGHT, SYSTOLIC, DIASTOLIC = "29463-7", "8480-6", "8462-4"


def measured(code, value, unit="kg", /, **quantity):
    coding = [{"system": "urn:local", "code": "x"}, {"system": "http://loinc.org", "code": code}]
    return {
        "code": {"coding": coding, "text": f"Name of {code}"},
        "valueQuantity": {"value": value, "unit": unit} | quantity,
    }


def observation(patient="a", time="2025-01-06", **fields):
    return {
        "resourceType": "Observation",
        "status": "final",
        "subject": {"reference": f"Patient/{patient}"},
        "effectiveDateTime": time,
    } | fields


def weight(value, unit="kg", **fields):
    return observation(**measured(WEIGHT, value, unit) | fields)


def bundle(resources, **fields):
    entries = [{"fullUrl": f"urn:uuid:{r.get('id')}", "resource": r} for r in resources]
    return json.dumps({"resourceType": "Bundle", "entry": entries} | fields)


def bulk(resources):
    return "".join(json.dumps(resource) + "\n" for resource in resources)


def panels(table):
    resources = []
    for row in table.itertuples():
        time = pd.Timestamp("2025-01-06T08:00Z") + pd.Timedelta(
            weeks=row.week, days=row.Index // 12
        )
        parts = [measured(SYSTOLIC, row.score, "mmHg"), measured(DIASTOLIC, row.sleep, "mmHg")]
        if pd.isna(row.score):
            parts[0] = {"code": parts[0]["code"], "dataAbsentReason": {"text": "unknown"}}
        stamp = time.tz_convert("Europe/Berlin").isoformat()
        resources.append(observation(row.patient, stamp, code={"text": "BP"}, component=parts))
    return resources


@pytest.mark.parametrize("write", [bundle, bulk])
def test_observations_give_the_clean_result(write, clean, read, outcome):
    resources = panels(clean)
    void = resources[0] | {
        "status": "entered-in-error",
        "component": [measured(SYSTOLIC, 9, "kPa")],
    }
    long_before = weight(70, patient="P01", time="2010-01-01")
    table = read(write([long_before, void, *resources]))
    found = outcome(
        table.frame, time="time", time_unit="weeks", response=SYSTOLIC, covariates=[DIASTOLIC]
    )
    assert found == pytest.approx(outcome(clean, covariates=["sleep"]))
    assert "1 entered-in-error" in table.warnings[0].message


def test_mixed_units_are_an_error_for_whatever_uses_the_code(clean, read, refusal):
    weights = [weight(70), weight(154, "lb", time="2025-02-01")]
    assert '"kg", "lb"' in refusal(bundle(weights)).message
    frame = read(bundle(weights + panels(clean))).frame
    job = {"subject": "patient", "time": "time", "n_resamples": 99}
    assert run_test("covariance-bootstrap", frame, response=f"name of {SYSTOLIC}", **job).statistic
    with pytest.raises(DataError, match="several units"):
        run_test("covariance-bootstrap", frame, response=WEIGHT, **job)


def test_a_unit_with_and_without_its_code_is_one_unit(read):
    coded = observation(**measured(SYSTOLIC, 120, "mmHg", code="mm[Hg]"))
    assert not read(bulk([coded, observation("b", **measured(SYSTOLIC, 130, "mmHg"))])).warnings


def test_a_comparator_is_kept(read):
    below = observation("b", **measured(WEIGHT, 50, comparator="<"))
    frame = read(bulk([weight(70), below])).frame
    assert frame[WEIGHT].tolist() == ["70", "<50"]
    assert frame["comparator"].fillna("").tolist() == ["", "<"]
    # It would mark the other measure's value in that row too.
    assert "comparator" not in read(bulk([below, observation("b", **measured(SYSTOLIC, 90))])).frame


def test_each_body_site_has_its_own_row_whatever_the_order(read):
    def at_site(code, value, site):
        return observation(**measured(code, value), bodySite={"text": site})

    eyes = [at_site("a", 1, "left"), at_site("a", 2, "right")]
    eyes += [at_site("b", 20, "right"), at_site("b", 10, "left"), at_site(SYSTOLIC, 90, "arm")]
    for resources in (eyes, eyes[::-1]):
        frame = read(bulk(resources)).frame.sort_values("a")
        assert frame[["body_site", "a", "b"]].to_numpy().tolist() == [
            ["left", 1, 10],
            ["right", 2, 20],
        ]
        assert frame[SYSTOLIC].dropna().tolist() == [90]


def test_body_sites_are_not_pooled_but_another_code_s_replicates_are(read):
    def visit(patient, day, k, site):
        when, value = (str(patient), f"2025-01-0{day}"), (patient * 7 + day * 3 + k * patient) % 11
        eye = observation(*when, **measured("a", value), bodySite={"text": site})
        return [eye, observation(*when, **measured(WEIGHT, 60 + value))]

    cells = product(range(12), (1, 2, 3), enumerate(("left", "right")))
    frame = read(bulk([each for p, day, site in cells for each in visit(p, day, *site)])).frame
    run = partial(run_test, "mean-plrt", frame, subject="patient", time="time", n_resamples=99)
    with pytest.raises(DataError, match="body_site") as refused:
        run(response="a")
    assert run(response="a", **refused.value.fixes[0]["columns"]).sample.observations == 36
    assert run(response=WEIGHT).sample.observations == 72


def test_every_spelling_of_a_reference_is_one_patient(read):
    references = ["urn:uuid:007", "Patient/007/_history/2", "https://example.org/r4/Patient/007"]
    patient = {"resourceType": "Patient", "id": "007", "gender": "other"}
    frame = read(
        bundle([patient, *(weight(70, subject={"reference": r}) for r in references)])
    ).frame
    assert frame[["patient", "gender"]].to_numpy().tolist() == [["007", "other"]] * 3


def test_copies_and_old_versions_are_left_out_but_replicates_are_not(read):
    old, new = (weight(kg, id="w", meta={"versionId": v}) for kg, v in ((7, "9"), (70, "10")))
    table = read(bulk([new, old, weight(71, id="x"), weight(71, id="x"), weight(71, id="y")]))
    assert table.frame[WEIGHT].tolist() == [70, 71, 71]
    assert "2 repeated or superseded" in table.warnings[0].message


def test_other_effective_times_and_one_page_of_many(read):
    times = [
        {"effectivePeriod": {"start": "2025-01-01"}},
        {"effectiveInstant": "2025-01-02T00:00:00Z"},
        {},
    ]
    resources = [weight(70, effectiveDateTime=None, **time) for time in times]
    table = read(bundle(resources, link=[{"relation": "next"}]))
    assert table.frame["time"].tolist() == ["2025-01-01", "2025-01-02T00:00:00Z"]
    assert codes(table) == ["observations_left_out", "more_pages"]


def test_a_bundle_with_no_observation_says_so(refusal):
    assert "no Observation" in refusal(bundle([{"resourceType": "Patient"}])).message


@settings(max_examples=100)
@given(st.data(), st.sampled_from([None, 1, 1.5, True, "", "x", [], [1], [{}], {}, {"a": []}]))
def test_a_field_of_the_wrong_type_breaks_nothing_else(data, junk):
    odd = weight(1, id="w", meta={"versionId": "1"}, component=[measured(SYSTOLIC, 2)])
    document = json.loads(bundle([odd, observation("b", **measured(DIASTOLIC, 80))]))
    holder = document["entry"][0]
    while True:
        key = data.draw(st.sampled_from(list(holder) if isinstance(holder, dict) else [0]))
        if not isinstance(holder[key], dict | list) or data.draw(st.integers(0, 4)) == 0:
            break
        holder = holder[key]
    holder[key] = junk
    assert table_from_json(document, TableLimits()).frame[DIASTOLIC].max() == 80


A, B = "http://a.example/fhir", "http://b.example/fhir"


def at(*entries, **fields):
    """Return a Bundle of (fullUrl, resource) pairs, or of whole entries."""
    entries = [e if isinstance(e, dict) else {"fullUrl": e[0], "resource": e[1]} for e in entries]
    return {"resourceType": "Bundle", "entry": entries} | fields


def number(system, value="1001"):
    return {"system": system, "value": value}


def person(**fields):
    return {"resourceType": "Patient"} | fields


def about(subject, **fields):
    return weight(
        70, subject=subject if isinstance(subject, dict) else {"reference": subject}, **fields
    )


def containing(**fields):
    return about("#p", contained=[person(id="p", **fields)])


@pytest.mark.parametrize(
    ("resources", "patients"),
    [
        ([about({"identifier": number(A)}), about({"identifier": number(B)})], 2),
        ([about({"identifier": number(A)}), about("Patient/1001")], 2),
        (
            [
                person(id="x", identifier=[number(A)]),
                about({"identifier": number(A)}),
                about("Patient/x"),
            ],
            1,
        ),
        ([about({"identifier": number(A)}), about(f"Patient?identifier={A}%7C1001")], 1),
        ([at(*((f"{base}/Observation/1", about("Patient/1", id="1")) for base in (A, B)))], 2),
        (
            [
                at(
                    (f"{A}/Observation/1", about("Patient/1")),
                    (f"{B}/Observation/2", about(f"{A}/Patient/1")),
                )
            ],
            1,
        ),
        (
            [
                at(*((f"urn:uuid:{k}", person(id="1")) for k in "ab")),
                about("urn:uuid:a"),
                about("urn:uuid:b"),
            ],
            2,
        ),
        ([containing(identifier=[number(A)]), containing(identifier=[number(B)])], 2),
        ([containing(identifier=[number(A), number(B)]), containing(identifier=[number(B)])], 1),
        ([containing(), containing()], 2),
    ],
)
def test_patients_are_told_apart_as_r4_says(resources, patients, read):
    frame = read(bulk(resources)).frame
    assert (len(frame), frame["patient"].nunique()) == (2, patients)


def test_each_server_s_patient_has_its_own_details(read):
    entries = [
        (f"{base}/Patient/1", person(id="1", gender=sex))
        for base, sex in ((A, "male"), (B, "female"))
    ]
    entries += [(f"{base}/Observation/1", about("Patient/1", id="1")) for base in (B, A)]
    assert read(bulk([at(*entries)])).frame["gender"].tolist() == ["female", "male"]


def coded(*names, system="http://loinc.org"):
    return {"coding": [{"system": system, "code": code} for code in names]}


def test_codings_have_no_order_and_any_of_them_names_the_column(read):
    codings = [coded(WEIGHT, "3141-9"), coded("3141-9", WEIGHT)]
    frame = read(bulk([weight(70, patient=k, code=code) for k, code in enumerate(codings)])).frame
    assert frame[WEIGHT].tolist() == [70, 70]
    assert (frame.shape[1], Lookup(frame).find("3141-9")) == (3, WEIGHT)


def test_a_shared_general_code_does_not_pool_two_specific_ones(read):
    codings = [coded("glucose", "fasting"), coded("random", "glucose")]
    frame = read(
        bulk([weight(5 + k, patient=k, code=code) for k, code in enumerate(codings)])
    ).frame
    assert frame.count()[["glucose", "fasting", "random"]].tolist() == [2, 1, 1]


def test_a_local_code_stands_for_the_loinc_code_that_it_goes_with(read):
    local = weight(71, patient="b", code=coded("x", system="urn:local"))
    assert read(bulk([weight(70), local])).frame[WEIGHT].tolist() == [70, 71]


def test_an_answer_s_code_counts_and_not_its_words(read):
    answers = [
        ("1", "Ex-smoker"),
        ("1", "Former smoker"),
        ("1", None),
        ("2", "Other"),
        ("3", "other"),
    ]
    resources = [
        observation(
            k, code=coded("q"), valueCodeableConcept={"coding": [{"code": c, "display": d}]}
        )
        for k, (c, d) in enumerate(answers)
    ]
    assert read(bulk(resources)).frame["q"].tolist() == ["Ex-smoker"] * 3 + [
        "Other (|2)",
        "other (|3)",
    ]


DELETION = {"request": {"method": "DELETE", "url": "Observation/w"}}
STORED = (f"{A}/Observation/w", weight(600, id="w", meta={"versionId": "2"}))


@pytest.mark.parametrize(
    ("other", "words"),
    [
        (about("Group/9"), "1 of a group"),
        (weight(71, resourceType="observation"), "1 entries without a valid resourceType"),
        (at((A, weight(71, resourceType=None))), "1 entries without a valid resourceType"),
        (about({"identifier": number(A), "type": "Device"}), "1 of a group"),
        (weight(1.2, focus=[{"reference": "Patient/fetus"}]), "1 with a focus"),
        (
            observation(component=[measured(WEIGHT, 9) | {"modifierExtension": [{"url": A}]}]),
            "1 components",
        ),
        (weight(71, time="2025-02"), "1 with only a year or a month"),
        (at(DELETION, STORED, type="history"), "1 deleted"),
        (at(STORED, DELETION | {"response": {"etag": 'W/"3"'}}, type="history"), "1 deleted"),
    ],
)
def test_what_is_not_a_patient_s_own_value_is_left_out_and_counted(other, words, read):
    table = read(bulk([weight(70), other]))
    assert (table.frame[WEIGHT].tolist(), words in table.warnings[0].message) == ([70], True)


def test_an_observation_made_again_after_its_deletion_counts(read):
    assert read(bulk([at(STORED, DELETION, type="history")])).frame[WEIGHT].tolist() == [600]


def test_a_missing_page_is_noticed_wherever_its_bundle_stands(read):
    def page(resource, *links, **fields):
        return at(
            (None, resource),
            type="searchset",
            link=[{"relation": r, "url": A} for r in links],
            **fields,
        )

    first = page(weight(70), "next", total=2)
    files = {
        "whole": [first, page(weight(71))],
        "nested": [at({"resource": page(weight(70), "next")}, type="batch-response")],
        "then patients": [page(weight(70), "next"), page(person(id="a"))],
        "a gap": [page(weight(70), "next", total=3), page(weight(71))],
    }
    assert [name for name, pages in files.items() if not read(bulk(pages)).warnings] == ["whole"]


def test_part_of_a_search_gives_no_result_until_that_is_accepted(clean):
    data = bundle(panels(clean), link=[{"relation": "next"}]).encode()
    asked = {"subject": "patient", "time": "time", "response": SYSTOLIC, "checks": False}
    with pytest.raises(DataError, match="Send all its pages") as caught:
        curvecheck.mixed_model(data, **asked)
    result = curvecheck.mixed_model(data, **asked | caught.value.fixes[0]["columns"])
    assert codes(result).count("more_pages") == 1
