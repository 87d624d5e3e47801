"""The service's settings. Each is also the environment variable `HJPROX_<NAME>`."""

import os
from pathlib import Path
from typing import Annotated, Literal

from pydantic import (
    AfterValidator,
    DirectoryPath,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveInt,
    SecretStr,
    field_validator,
)
from pydantic_settings import BaseSettings, SettingsConfigDict

from hjprox_workers.containment import split_address

_MIB = 2**20
_ABSOLUTE = AfterValidator(lambda path: path.expanduser().resolve())


def _default_data_dir() -> Path:
    return Path(os.environ.get("XDG_DATA_HOME") or Path.home() / ".local" / "share") / "hjprox"


class Settings(BaseSettings):
    model_config = SettingsConfigDict(
        env_prefix="HJPROX_", env_ignore_empty=True, frozen=True, hide_input_in_errors=True
    )

    host: str = "127.0.0.1"
    port: Annotated[int, Field(ge=0, le=65535)] = 8000
    data_dir: Annotated[Path, _ABSOLUTE] = Field(default_factory=_default_data_dir)
    workers: PositiveInt | None = None
    ray_address: str | None = None
    objectives: Annotated[DirectoryPath, _ABSOLUTE] | None = None
    token: SecretStr | None = Field(default=None, exclude=True)
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    log_format: Literal["auto", "json", "text"] = "auto"

    drain_seconds: NonNegativeFloat = 20.0
    outage_seconds: NonNegativeFloat = 3600.0
    max_running_jobs: PositiveInt = 16
    min_free_bytes: NonNegativeInt = 64 * _MIB
    cheap_journal_bytes: NonNegativeInt = 256 * _MIB

    max_body_bytes: PositiveInt = 64 * _MIB
    max_json_depth: Annotated[int, Field(gt=0, le=200)] = 32
    max_json_values: PositiveInt = 4_000_000
    max_upload_bytes: PositiveInt = 1024 * _MIB
    max_stored_bytes: PositiveInt = 16 * 1024 * _MIB
    max_unknowns: PositiveInt = 2048 * 2048
    max_sampled_unknowns: PositiveInt = 5_000
    max_entries: PositiveInt = 250_000_000
    max_terms: PositiveInt = 200
    max_samples: PositiveInt = 1_000_000
    max_queued_jobs: PositiveInt = 1_000

    @field_validator("ray_address")
    @classmethod
    def _is_host_and_port(cls, address: str | None) -> str | None:
        if address is not None:
            split_address(address)
        return address

    @field_validator("token")
    @classmethod
    def _fits_in_a_header(cls, token: SecretStr | None) -> SecretStr | None:
        if token is None:
            return None
        secret = token.get_secret_value().strip()
        if not (secret and secret.isascii() and secret.isprintable()):
            raise ValueError("a token must be printable ASCII, and not blank")
        return SecretStr(secret)

    def limit(self, name: str) -> str:
        """A limit's value and its variable, for the error that enforces it."""
        return f"the limit of {getattr(self, name):,} (HJPROX_{name.upper()})"
