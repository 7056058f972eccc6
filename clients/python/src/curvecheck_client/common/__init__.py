"""What the client and the library both need, written once.

The library's wheel holds this folder as `curvecheck.common`, so imports within it are relative.
"""

from .checks import with_fixes
from .display import Page, records, summary, tables
from .fitted import ModelError
from .formulas import columns_in
from .own_model import with_model
from .requests import PATHS, request_of
from .values import Json, given

__all__ = [
    "PATHS",
    "Json",
    "ModelError",
    "Page",
    "columns_in",
    "given",
    "records",
    "request_of",
    "summary",
    "tables",
    "with_fixes",
    "with_model",
]
