"""The names that CDISC, OMOP, laboratories and trials usually give to their columns."""

import re

SITE_WORDS = ("site", "siteid", "centre", "center", "hospital", "clinic")
GROUP_WORDS = ("group", "arm", "treatment", "treat", "trt", "cohort")

# ADaM's parameter, SDTM's test with its domain in front, and OMOP's concept.
_PARAMETER = re.compile(
    r"(?i)paramcd|param|[a-z]{2}testcd|(?:measurement|observation)_concept_id|analyte|loinc(?:_code)?"
)
_UNIT = re.compile(r"(?i)avalu|[a-z]{2}stresu|unit_concept_id")


def names_parameter(name: str) -> bool:
    return _PARAMETER.fullmatch(name) is not None


def names_unit(name: str) -> bool:
    return _UNIT.fullmatch(name) is not None
