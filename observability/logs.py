"""Log formatters that mask credentials, and name the job and checkpoint of each line."""

import json
import logging
from datetime import UTC, datetime

from jobs.lib.jsonable import to_jsonable
from jobs.privacy.redaction import mask_secrets, mask_text
from jobs.runtime.current import current_job


class PlainFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return mask_text(super().format(record))

    def formatMessage(self, record: logging.LogRecord) -> str:
        # Here too, as a value at the end of a message is told from prose by being the last word.
        record.message = mask_text(record.message)
        ids = " ".join(f"{name}={value}" for name, value in _job_ids().items() if value)
        return f"{super().formatMessage(record)} [{ids}]" if ids else super().formatMessage(record)


class JsonFormatter(logging.Formatter):
    """One object a line."""

    # Whatever else a record has was given as `extra`.
    _STANDARD = frozenset(vars(logging.makeLogRecord({}))) | {"message", "asctime", "request"}

    def format(self, record: logging.LogRecord) -> str:
        line: dict[str, object] = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname,
            "logger": record.name,
            "message": record.getMessage(),
            **_job_ids(),
        }
        if record.exc_info:
            line["exception"] = self.formatException(record.exc_info)
        if record.stack_info:
            line["stack"] = record.stack_info
        for name, value in vars(record).items():
            if name not in self._STANDARD and name not in line:
                line[name] = to_jsonable(value)
        return json.dumps(mask_secrets(line))


def _job_ids() -> dict[str, str | None]:
    job = current_job.get()
    return {"job_id": str(job.pk), "checkpoint_id": job.checkpoint_id or None} if job else {}
