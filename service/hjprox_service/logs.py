"""One line for each event: JSON for machines, text on a terminal. `extra` adds fields."""

import json
import logging
import sys
from datetime import UTC, datetime
from typing import Any

from hjprox_service.settings import Settings

_BUILT_IN = {*vars(logging.makeLogRecord({})), "message", "asctime", "color_message"}


def _extras(record: logging.LogRecord) -> dict[str, Any]:
    fields = vars(record).items()
    return {k: v for k, v in fields if k not in _BUILT_IN and not k.startswith("_")}


class _JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
            **_extras(record),
        }
        if record.exc_info:
            line["exception"] = self.formatException(record.exc_info)
        return json.dumps(line, default=str)


class _TextFormatter(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        # Values are quoted, so that users' text can't forge a line or steer a terminal.
        fields = [f"{name}={value!r}" for name, value in _extras(record).items()]
        time = self.formatTime(record, "%H:%M:%S")
        return " ".join([time, f"{record.levelname.lower():7}", record.message, *fields])


def configure_logging(settings: Settings) -> None:
    text = settings.log_format == "text" or (settings.log_format == "auto" and sys.stderr.isatty())
    handler = logging.StreamHandler()
    handler.setFormatter(_TextFormatter() if text else _JsonFormatter())
    level = logging.getLevelNamesMapping()[settings.log_level.upper()]
    logging.basicConfig(handlers=[handler], level=max(level, logging.WARNING), force=True)
    logging.captureWarnings(True)
    for ours in ("hjprox_service", "hjprox_workers"):
        logging.getLogger(ours).setLevel(level)
