"""Gives each request the warnings of its own forecast, which would otherwise go to the log."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_remarks: ContextVar[list[str] | None] = ContextVar("remarks", default=None)


def _divert(record: logging.LogRecord) -> bool:
    remarks = _remarks.get()
    if remarks is not None and record.levelno >= logging.WARNING:
        remarks.append(record.getMessage())
    return remarks is None


logging.getLogger("shapetime").addFilter(_divert)


@contextmanager
def collecting() -> Iterator[list[str]]:
    """The warnings that this thread logs within the block."""
    remarks: list[str] = []
    token = _remarks.set(remarks)
    try:
        yield remarks
    finally:
        _remarks.reset(token)
