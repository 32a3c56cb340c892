"""The `live` section of a site file. docs/live.md describes every key."""

import os
from datetime import timedelta
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, SecretStr, ValidationInfo, field_validator, model_validator

from codispatch.model.schema.base import (
    Amount,
    Duration,
    Number,
    Section,
    Whole,
    beside_the_study,
    existing_file,
)
from codispatch.model.schema.modbus import ModbusDevice, Port

_SHORTEST_TOKEN = 16


def _secret(value: Any, info: ValidationInfo) -> str:
    """Read a secret that is given as text, as {env: NAME} or as {file: PATH}. No error message may contain it.

    If the context's `secrets` is false, the reader needs none and gets a dummy.
    """
    if not (info.context or {}).get("secrets", True):
        return "-" * _SHORTEST_TOKEN
    if isinstance(value, dict) and list(value) == ["env"]:
        if not (secret := os.environ.get(str(value["env"]))):
            raise ValueError(f"the environment variable {value['env']} is not set, or empty. Set it.")
        return secret
    if isinstance(value, dict) and list(value) == ["file"]:
        path = existing_file(Path(str(value["file"])), info)
        try:
            value = path.read_text(encoding="utf-8").strip()
        except (OSError, UnicodeError):
            raise ValueError(f"cannot read {path} as UTF-8 text. Check its permissions and its content.") from None
    if not isinstance(value, str) or not value:
        raise ValueError("must be text in quotes, {env: NAME} or {file: PATH}, and not empty.")
    return value


def _tls_file(path: Path, info: ValidationInfo) -> Path:
    return existing_file(path, info) if (info.context or {}).get("secrets", True) else path


Secret = Annotated[SecretStr, BeforeValidator(_secret)]


class Tls(Section, frozen=True):
    """The files of a TLS certificate and its private key."""

    certificate: Annotated[Path, AfterValidator(_tls_file)]
    key: Annotated[Path, AfterValidator(_tls_file)]


class Listener(Section, frozen=True):
    """The address at which a server listens."""

    host: str = "127.0.0.1"
    port: Port = 8080
    tls: Tls | None = None


class OcppListener(Listener, frozen=True):
    """The address of the OCPP server, and the ID tags that may charge."""

    port: Port = 9000
    id_tags: tuple[Secret, ...] | None = None


class Charger(Section, frozen=True):
    """An OCPP charger: its login, its ratings, and the current that it falls back to without the server."""

    id: str
    password: Secret
    entry: str | None = None
    connectors: Whole = Field(default=1, ge=1, le=64)
    phases: Literal[1, 3] = 3
    max_a: Number = Field(ge=6, le=1000)
    safe_a: Amount = 0

    @field_validator("id")
    @classmethod
    def _fits_a_login(cls, name: str) -> str:
        if not 0 < len(name) <= 48 or not name.isprintable() or ":" in name or name != name.strip():
            raise ValueError("must be 1 to 48 printable characters, without a colon. Use the charger's OCPP identity.")
        return name

    @model_validator(mode="after")
    def _safe_within_rating(self) -> Self:
        if self.safe_a > self.max_a:
            raise ValueError(f"safe_a {self.safe_a:g} is above max_a. Lower it.")
        return self


class Live(Section, frozen=True):
    """The hardware, the servers and the timing of a live site."""

    token: Secret
    reserve_a: Amount
    load_management: Literal["static", "dynamic"] = "static"
    group_reserve_a: dict[str, Amount] = Field(default_factory=dict)
    meter: ModbusDevice
    modbus: dict[str, ModbusDevice] = Field(default_factory=dict)
    chargers: tuple[Charger, ...] = ()
    http: Listener = Listener()
    ocpp: OcppListener = OcppListener()
    database: Annotated[Path, AfterValidator(beside_the_study)] = Field(default=Path("site.db"), validate_default=True)
    retention: Duration = timedelta(days=400)
    log_retention: Duration = timedelta(days=7)
    watch_only: bool = False
    period: Duration = timedelta(seconds=2)
    settle: Duration = timedelta(seconds=10)
    validity: Duration = timedelta(minutes=2)
    solve_deadline: Duration = timedelta(minutes=5)

    @field_validator("token")
    @classmethod
    def _hard_to_guess(cls, token: SecretStr) -> SecretStr:
        text = token.get_secret_value()
        if len(text) < _SHORTEST_TOKEN or not all("!" <= letter <= "~" for letter in text):
            cure = "`openssl rand -hex 16` makes one."
            raise ValueError(f"must be at least {_SHORTEST_TOKEN} ASCII characters, without spaces. {cure}")
        return token

    @field_validator("period", "settle", "solve_deadline", "log_retention")
    @classmethod
    def _not_zero(cls, duration: timedelta) -> timedelta:
        if not duration:
            raise ValueError("must be at least 1s.")
        return duration

    @field_validator("retention")
    @classmethod
    def _at_least_two_days(cls, retention: timedelta) -> timedelta:
        if retention < timedelta(days=2):
            raise ValueError("must be at least 2d. Forecasts need several weeks.")
        return retention

    @model_validator(mode="after")
    def _validity_fits_period(self) -> Self:
        if not 4 * self.period <= self.validity <= timedelta(hours=1):
            raise ValueError("validity must be from four periods to 1h. Change validity or period.")
        return self


class LiveFile(Section, frozen=True):
    """The part of a site file that a study does not have."""

    live: Live
