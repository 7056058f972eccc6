"""The names that CDISC, OMOP, laboratories and trials usually give to their columns."""

import re
from collections.abc import Iterable

SITE_WORDS = ("site", "siteid", "centre", "center", "hospital", "clinic")
GROUP_WORDS = ("group", "arm", "treatment", "treat", "trt", "cohort")

# The patterns are for names in lower case, without spaces and underscores.
# ADaM's parameter, SDTM's test with its domain in front, and OMOP's concept.
PARAMETER = "paramcd|param|[a-z]{2}testcd|(measurement|observation)conceptid|analyte|loinc(code)?"
MEASURE = "(lab)?(test|parameter|measure|variable|(bio)?marker|assay)(name|code)?"
BODY_SITE = "bodysite|laterality|eye|side|[a-z]{2}(lat|loc)"
UNIT = "avalu|[a-z]{2}(stresu|orresu)|unit(conceptid|sourcevalue)|uom|.*units?"
FLAG = "anl[0-9]{2}fl"
COMPARATOR = "comparator|operatorconceptid"
LIMIT = "([a-z]{2}|a)?[lu]loq"
RESULT_TEXT = "avalc|[a-z]{2}stresc"
CHANGE = "p?chg|r2base|cfb|.*(change|chg)(from)?(baseline|base|bl)?|(change|chg|delta).*"
ARM_NUMBER = "trt([0-9]{2})?[pa]n"
CHECKED = "|".join(
    ["dtype", PARAMETER, MEASURE, BODY_SITE, UNIT, FLAG, COMPARATOR, LIMIT, RESULT_TEXT, ARM_NUMBER]
)
# What tells two people apart who share a label.
PLACE = "(site|centre|center|hospital|clinic|study|country)(id|no|number|code)?"
SEX = "(patient)?(sex|gender)|genderconceptid"
BIRTH = "dob|birth(date|year|datetime)|(date|year)ofbirth|brthdtc?"
TRAITS = "|".join([PLACE, SEX, BIRTH, "age"])


def checked_columns(names: Iterable[str], traits: bool = False) -> list[str]:
    """Return those of a table's columns that the data checks read even if no request names them.

    With `traits`, add the centre, sex, age and date of birth, which show that labels restart.
    """
    return [name for name in names if is_named(name, f"{CHECKED}|{TRAITS}" if traits else CHECKED)]


def is_named(name: str, pattern: str) -> bool:
    return re.fullmatch(pattern, plain_name(name)) is not None


def plain_name(name: str) -> str:
    return re.sub(r"[\s_]", "", name.lower())
