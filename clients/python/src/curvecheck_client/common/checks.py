"""The service's data checks, as a caller meets them: the columns they read, and their fixes."""

import re
from collections.abc import Iterable

from .values import Json

# As in the service's `standards.py`, for names in lower case without spaces and underscores.
CHECKED = (
    "dtype|paramcd|param|[a-z]{2}testcd|(measurement|observation)conceptid|analyte|"
    "loinc(code)?|(lab)?(test|parameter|measure|variable|(bio)?marker|assay)(name|code)?|"
    "bodysite|laterality|eye|side|[a-z]{2}(lat|loc)|avalu|[a-z]{2}(stresu|orresu)|"
    "unit(conceptid|sourcevalue)|uom|.*units?|anl[0-9]{2}fl|comparator|operatorconceptid|"
    "([a-z]{2}|a)?[lu]loq|avalc|[a-z]{2}stresc|trt([0-9]{2})?[pa]n|(site|centre|center|"
    "hospital|clinic|study|country)(id|no|number|code)?|(patient)?(sex|gender)|genderconceptid"
)
# The checks only compare these, so their ranks will do.
RANKED = "dob|birth(date|year|datetime)|(date|year)ofbirth|brthdtc?|age"


def is_named(name: object, pattern: str = f"{CHECKED}|{RANKED}") -> bool:
    return re.fullmatch(pattern, re.sub(r"[\s_]", "", str(name).lower())) is not None


def with_fixes(message: str, fixes: Iterable[Json]) -> str:
    """Return a refusal's message with each of its fixes as keywords."""
    lines = []
    for fix in fixes:
        keywords = fix["columns"] | ({"reading": fix["reading"]} if fix["reading"] else {})
        given = ", ".join(f"{name}={value!r}" for name, value in keywords.items())
        lines.append(f"  {fix['label']}:\n    {given}")
    return "\n".join([message, "Call again with one of these:", *lines]) if lines else message
