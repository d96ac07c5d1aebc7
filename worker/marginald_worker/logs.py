"""Logs as one JSON object to a line, with the job's id wherever there is one."""

import json
import logging
from contextvars import ContextVar
from datetime import UTC, datetime

current_job: ContextVar[str | None] = ContextVar("current_job", default=None)

_STANDARD = {*vars(logging.makeLogRecord({})), "message", "asctime", "color_message"}


class JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "pid": record.process,
            "message": record.getMessage(),
            "job_id": current_job.get(),
            "traceback": self.formatException(record.exc_info) if record.exc_info else None,
        }
        line |= {key: value for key, value in vars(record).items() if key not in _STANDARD}
        return json.dumps({k: v for k, v in line.items() if v is not None}, default=str)


def configure(level: str) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(JsonFormatter())
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.captureWarnings(True)
    # Only our own loggers go below warnings: an HTTP library's would show headers and URLs.
    for name in ("marginald_service", "marginald_worker"):
        logging.getLogger(name).setLevel(level.upper())
