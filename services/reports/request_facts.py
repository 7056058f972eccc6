"""A request's `columns` as a report shows them: without what could be subjects' labels."""

from services.store.records import Json
from shared_core.data.text import folded

# Fewer labels than three select too few subjects for any test.
MAX_VALUES = 2


def without_labels(columns: Json, by: str | None) -> Json:
    """Give only the number of the values that a setting lists for a column, unless they are safe.

    Any column can identify subjects, and by now the table may be gone.
    """

    def keys(*names: str | None) -> set[str]:
        return {folded(name).replace("_", "") for name in names if name}

    safe = keys(by, *map(columns.get, ("time", "group", "response")))
    labels = keys(*map(columns.get, ("subject", "cluster")))

    def shown(name: str, values: object) -> object:
        count = len(values) if isinstance(values, list | dict) else 1
        if keys(name) <= safe or (count <= MAX_VALUES and not keys(name) <= labels):
            return values
        return f"{count:,} value{'s' * (count > 1)}, not shown"

    return columns | {
        setting: {name: shown(name, values) for name, values in by_column.items()}
        for setting, by_column in columns.items()
        if isinstance(by_column, dict) and setting != "time_values"
    }
