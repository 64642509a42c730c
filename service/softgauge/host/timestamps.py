"""Times as text."""

from datetime import UTC, datetime, timedelta

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def timestamp(time: float) -> str:
    """ISO 8601 in UTC, to the microsecond."""
    return (_EPOCH + timedelta(seconds=time)).isoformat(timespec="microseconds").replace("+00:00", "Z")
