"""How settings name a secret without holding it: `{ env = "NAME" }` or `{ file = "path" }`."""

import os
from pathlib import Path
from typing import Any

from pydantic import Field, SecretStr, model_validator

from softgauge_estimators.errors import InputError
from softgauge_estimators.settings import Settings


class Secret(Settings):
    """Where a secret is kept. The value is never stored here, so settings are safe to print."""

    env: str | None = Field(default=None, min_length=1)
    """The environment variable that holds it."""
    file: str | None = Field(default=None, min_length=1)
    """The file that holds it, relative to the configuration."""

    @model_validator(mode="before")
    @classmethod
    def _one_place(cls, given: Any) -> Any:
        places = [key for key, value in given.items() if value is not None] if isinstance(given, dict) else []
        if places not in (["env"], ["file"]):
            raise ValueError('say where the secret is kept: { env = "NAME" } or { file = "path" }')
        return given

    def read(self, folder: Path, place: str) -> SecretStr:
        """Fetch the value now. Errors start with `place`, the key in the configuration."""
        if self.file is None:
            origin = f"the environment variable {self.env}"
            text = os.environ.get(self.env or "")
            if text is None:
                raise InputError(f"{place}: {origin} is not set")
        else:
            origin = str(folder / self.file)
            try:
                text = (folder / self.file).read_text("utf-8-sig", "surrogateescape")
            except OSError as error:
                raise InputError(f"{place}: cannot read {origin}: {error.strerror}") from None
        text = text.rstrip("\r\n")  # editors and `echo` end the line; spaces may belong to the secret
        if not text:
            raise InputError(f"{place}: {origin} is empty")
        if not text.replace("\t", " ").isprintable():
            raise InputError(f"{place}: {origin} must hold one line of UTF-8 text")
        return SecretStr(text)
