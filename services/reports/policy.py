"""The report's style sheet, and the content security policy that allows it and nothing else."""

import base64
import hashlib
from importlib.resources import files

STYLE = (files("services.reports") / "report.css").read_text("utf-8")
STYLE_SOURCE = f"'sha256-{base64.b64encode(hashlib.sha256(STYLE.encode()).digest()).decode()}'"
POLICY = (
    f"default-src 'none'; style-src {STYLE_SOURCE}; img-src data:; "
    "base-uri 'none'; form-action 'none'"
)
