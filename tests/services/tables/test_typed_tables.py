"""One typed table gives one result from every format, and its digits mean what their type says."""

import csv
import io
import json

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
from pyarrow import parquet

import curvecheck
from shared_core.base.errors import DataError
from tests.shared_core.notices import codes

ARMS, STAGES = ["placebo", "low", "high"], ["mild", "moderate", "bad"]
NAMED = {"subject": "id", "time": "week", "response": "y", "checks": False}
FORMULA = "y ~ centre + ward + stage + age + arm * week + (1 | id)"
ORDERS = {"arm": ARMS, "stage": STAGES}


def typed_table(seed=0):
    rng, who = np.random.default_rng(seed), np.repeat(np.arange(48), 3)

    def by_subject(choices):
        return rng.permutation(np.resize(choices, 48))[who]

    return pd.DataFrame(
        {
            **{"id": who, "week": np.tile([0, 4, 12], 48)},
            "centre": by_subject(["7", "12", "101", "104"]),
            "ward": by_subject(["01", "02", "10"]),
            "stage": pd.Categorical(by_subject(STAGES), STAGES, ordered=True),
            "arm": pd.Categorical(by_subject(ARMS), ARMS),
            "age": rng.integers(20, 80, 48)[who],
            "y": np.where(
                rng.random(144) < 0.05, np.nan, rng.normal(rng.normal(size=48)[who]).round(3)
            ),
        }
    )


def fit(data, formula=FORMULA, **settings):
    return curvecheck.mixed_model(data, formula, group="arm", **NAMED | settings)


def coefficients(result):
    return {row.term: row.estimate for row in result.details.coefficients}


def in_memory(write):
    write(file := io.BytesIO())
    return file.getvalue()


def labelled(write, **declared):
    """The factors as labelled codes, and for SPSS the gaps as a code that is declared missing."""

    def written(table, path):
        coded = table.assign(**{name: table[name].cat.codes.astype("int32") for name in ORDERS})
        labels = {name: dict(enumerate(order)) for name, order in ORDERS.items()}
        coded = coded.fillna({"y": 0.5005}) if declared else coded
        write(coded, path, variable_value_labels=labels, **declared)
        return path

    return written


def as_text(table):
    return table.astype(dict.fromkeys(ORDERS, str))


def as_xport(table, path):
    pyreadstat.write_xport(as_text(table), path)
    return path


def as_polars(table, _):
    enums = {name: pl.Enum(order) for name, order in ORDERS.items()}
    return in_memory(pl.from_pandas(as_text(table)).cast(enums).write_parquet)


KEEP_ORDERS = {
    "parquet": lambda t, _: t.to_parquet(),
    "parquet in pieces": lambda t, _: t.to_parquet(row_group_size=2),
    "parquet from polars": as_polars,
    "arrow": lambda t, _: pa.table(t),
    "sav": labelled(pyreadstat.write_sav, missing_ranges={"y": [0.5005]}),
    "dta": labelled(pyreadstat.write_dta),
}
LACK_ORDERS = {
    "csv": lambda t, _: t.to_csv(index=False, quoting=csv.QUOTE_NONNUMERIC).encode(),
    "json": lambda t, _: t.to_json(orient="records").encode(),
    "xlsx": lambda t, _: in_memory(lambda file: t.to_excel(file, index=False)),
    "xpt": as_xport,
}


@pytest.mark.parametrize(("seed", "form"), list(enumerate(KEEP_ORDERS | LACK_ORDERS)))
def test_every_format_gives_the_frame_s_result(seed, form, tmp_path):
    table = typed_table(seed)
    expected = coefficients(fit(table))
    assert list(expected)[1:11] == [
        *("centre12", "centre101", "centre104", "ward02", "ward10", "stagemoderate", "stagebad"),
        *("age", "armlow", "armhigh"),
    ]
    data = (KEEP_ORDERS | LACK_ORDERS)[form](table, tmp_path / "table")
    found = fit(data, levels=ORDERS) if form in LACK_ORDERS else fit(data)
    assert coefficients(found) == pytest.approx(expected)


def test_r_s_files_give_the_frame_s_result(run_r, tmp_path):
    table = typed_table()
    table.to_csv(tmp_path / "in.csv", index=False)
    code = f"""
    d <- read.csv("in.csv", colClasses = c(centre = "character", ward = "character"))
    d$arm <- factor(d$arm, c({json.dumps(ARMS)[1:-1]}))
    d$stage <- ordered(d$stage, c({json.dumps(STAGES)[1:-1]}))
    spss <- function(x, ...) structure(x, ..., class = c("haven_labelled_spss", "haven_labelled"))
    y <- d$y
    d$y <- spss(replace(y, is.na(y), 0.5005), na_values = c(0.5005, 9)); saveRDS(d, "values.rds")
    d$y <- spss(replace(y, is.na(y), -7), na_range = c(-Inf, -7)); save(d, file = "range.rda")
    """
    run_r(code, cwd=tmp_path)
    for name in ("values.rds", "range.rda"):
        assert coefficients(fit(tmp_path / name)) == pytest.approx(coefficients(fit(table)))


def test_parquet_s_categories_of_numbers_are_labels_and_its_decimals_numbers():
    table = typed_table()
    stored = pa.table(table.assign(centre=table["centre"].astype(int).astype("category")))
    stored = stored.set_column(6, "age", stored["age"].cast(pa.decimal128(38, 0)))
    found = fit(in_memory(lambda file: parquet.write_table(stored, file)))
    assert coefficients(found) == pytest.approx(coefficients(fit(table)))


@pytest.mark.parametrize(
    "write",
    [
        lambda t: t.to_csv(index=False).encode(),
        lambda t: t.to_csv(index=False, quoting=csv.QUOTE_ALL).encode(),
        lambda t: t.astype(str).to_csv(quoting=csv.QUOTE_NONNUMERIC).encode(),
        lambda t: t.astype({"y": str}).to_csv(index=False, quoting=csv.QUOTE_NONNUMERIC).encode(),
        lambda t: t.astype(str),
        lambda t: t.astype(str).to_json(orient="records").encode(),
    ],
)
def test_where_types_tell_nothing_only_padding_or_a_standard_s_name_makes_a_factor(write):
    table = typed_table().assign(SITEID=lambda t: t["id"] % 2 + 701)
    data, formula = write(table), "y ~ centre + ward + SITEID + age + (1 | id)"
    found = coefficients(fit(data, formula))
    assert list(found)[1:] == ["centre", "ward02", "ward10", "SITEID702", "age"]
    found = coefficients(fit(data, formula, numeric=["ward", "siteid"]))
    assert list(found)[1:] == ["centre", "ward", "SITEID", "age"]


@pytest.mark.parametrize("write", [lambda t: t, lambda t: t.to_parquet()])
def test_text_that_could_be_a_measurement_is_refused_with_both_fixes(write):
    table = typed_table().assign(pulse=lambda t: 60 + t["id"] % 12, dose=lambda t: t["id"] % 5)
    data = write(table.astype({"pulse": str, "dose": str, "week": str}))
    formula = "y ~ pulse + dose + week + (1 | id)"
    with pytest.raises(DataError, match='"pulse", "dose" are stored as text') as refused:
        fit(data, formula)
    as_numbers, as_labels = (fit(data, formula, **each["columns"]) for each in refused.value.fixes)
    assert coefficients(as_numbers) == pytest.approx(coefficients(fit(table, formula)))
    assert len(coefficients(as_labels)) == 1 + 11 + 4 + 1
    told = fit(data, "y ~ log(pulse) + factor(dose) + (1 | id)")
    assert (len(coefficients(told)), "read_as_factor" in codes(told)) == (6, False)


def test_digits_that_a_filter_leaves_in_a_column_of_mixed_text_stay_numbers():
    table = typed_table()
    both = pd.concat([table.assign(part="a"), table.assign(part="b", age="old")])
    found = fit(both.to_csv(index=False).encode(), "y ~ age + (1 | id)", where={"part": "a"})
    assert list(coefficients(found)) == ["(Intercept)", "age"]


def test_levels_that_differ_in_case_are_merged_unless_declared_or_genotypes():
    table, formula = typed_table(), "y ~ kind + (1 | id)"

    def terms(kinds, write=list, **settings):
        data = table.assign(kind=write(np.resize(kinds, 48)[table["id"]]))
        return list(coefficients(fit(data.to_parquet(), formula, **settings)))[1:]

    kinds = ["Mm", "mM", "x"]
    assert terms(kinds) == ["kindx"]
    assert terms(kinds, levels={"kind": ["mM", "Mm"]}) == ["kindMm", "kindx"]
    assert terms(kinds, pd.Categorical) == ["kindmM", "kindx"]
    assert terms(kinds, pd.Categorical, levels={"kind": ["mM"]}) == ["kindMm", "kindx"]
    assert terms(kinds, pd.Categorical, where={"kind": ["mM", "X"]}) == ["kindx"]
    assert terms(["AA", "Aa", "aa"]) == ["kindAa", "kindaa"]
