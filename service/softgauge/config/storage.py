"""The `[storage]` table."""

from pydantic import Field

from softgauge_estimators.settings import Duration, Settings


class StorageSettings(Settings):
    state_dir: str = Field(default="softgauge-state", min_length=1)
    """The state folder, relative to the configuration."""
    checkpoint_every: Duration | None = None
    """The default is 5 s, or 0.1 s for each sensor if that is longer."""
    history: bool = True
    retention: Duration = 30 * 86400.0
    """How long history is kept."""
    max_megabytes: float = Field(default=2000, ge=1)
    """Beyond this size the oldest history goes, whatever its age."""
