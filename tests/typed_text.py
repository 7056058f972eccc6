"""The example, under names that markup, formulas or fonts could mangle."""

from tests.support import TABLE

NAMES = {
    "patient": "مريض & <i>id",
    "arm": "Группа</svg><b>",
    "week": "週 $t_1$ </text>",
    "sleep": "ύπνος {{ 7*7 }} $",
    "score": "得点 $\\frac{a$ <b>&amp;",
}
LABELS = {"control": "_対照 $5-$9", "treated": "<img src=x onerror=alert(1)>"}
NOTE = "<script>alert('研究')</script> $x^2$ \"q\""
TYPED_TABLE = TABLE.replace({"arm": LABELS}).rename(columns=NAMES)
