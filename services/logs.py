"""JSON logs, one object a line on standard error, with no cell of data and no secret."""

import json
import logging
import traceback
from datetime import UTC, datetime
from pathlib import PurePath

_log = logging.getLogger("curvecheck")


class JsonFormatter(logging.Formatter):
    """Write only what the program chose to say.

    The text of an exception or a warning, and the arguments of a library's message, can quote a
    cell or a password. They are left out; an exception's type and place are kept.
    """

    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname,
            "logger": record.name,
            "event": str(record.msg).strip().partition("\n")[0][:200],
            **getattr(record, "fields", {}),
        }
        if record.name == "py.warnings" or not isinstance(record.msg, str):
            entry["event"] = "library message"
        if record.exc_info and record.exc_info[0]:
            entry["exception"] = record.exc_info[0].__name__
            entry["stack"] = [
                f"{'/'.join(PurePath(frame.filename).parts[-2:])}:{frame.lineno}"
                for frame in traceback.extract_tb(record.exc_info[2])[-12:]
            ]
        return json.dumps(entry)


def configure_logs(level: str) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(JsonFormatter())
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.captureWarnings(True)
    _log.setLevel(level)


def log(event: str, level: int = logging.INFO, /, **fields: object) -> None:
    """Log an event. Errors carry the exception that is being handled."""
    present = {name: value for name, value in fields.items() if value is not None}
    _log.log(level, event, extra={"fields": present}, exc_info=level >= logging.ERROR)
