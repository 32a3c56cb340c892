"""The `live` section of a site file. docs/live.md describes every key."""

import os
import re
from datetime import timedelta
from ipaddress import ip_address
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, SecretStr, ValidationInfo, field_validator, model_validator

from codispatch.model.schema.base import (
    Amount,
    Duration,
    Number,
    Section,
    Whole,
    as_list,
    beside_the_study,
    existing_file,
)

_SHORTEST_TOKEN = 16
MOST_REGISTERS = 125
"""The most registers that one Modbus request can read."""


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
Port = Annotated[Whole, Field(ge=0, le=65535)]
Address = Annotated[Whole, Field(ge=0, le=65535)]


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


class Register(Section, frozen=True):
    """A value in Modbus registers: their content × `scale` × 10 to the power of the register at `scale_address`."""

    address: Address
    type: Literal["int16", "uint16", "int32", "uint32", "float32"] = "int16"
    scale: Number = 1
    scale_address: Address | None = None
    table: Literal["holding", "input"] = "holding"
    word_order: Literal["big", "little"] = "big"

    @property
    def size(self) -> int:
        """The number of 16-bit registers that hold the value."""
        return 1 if self.type.endswith("16") else 2

    @property
    def span(self) -> range:
        """The range of addresses that covers the value and its scale factor."""
        factor = self.address if self.scale_address is None else self.scale_address
        return range(min(self.address, factor), max(self.address + self.size, factor + 1))

    @model_validator(mode="after")
    def _readable(self) -> Self:
        if not self.scale:
            raise ValueError("scale must not be 0.")
        if len(self.span) > MOST_REGISTERS or self.span.stop > 65536:
            raise ValueError(f"the value and its factor must fit in one request of {MOST_REGISTERS} registers.")
        return self


class Constant(Section, frozen=True):
    """A fixed value that is written to a register."""

    address: Address
    value: Whole = Field(ge=0, le=65535)


class Registers(Section, frozen=True):
    """The register map of a meter or a battery."""

    power_kw: Register
    current_a: Annotated[tuple[Register, ...], BeforeValidator(as_list), Field(max_length=3)] = ()
    phase_power_kw: Annotated[tuple[Register, ...], BeforeValidator(as_list)] = ()
    soc: Register | None = None
    set_power_kw: Register | None = None
    revert_s: Register | None = None
    enable: tuple[Constant, ...] = ()


class ModbusDevice(Section, frozen=True):
    """A meter or a battery that is reached by Modbus TCP."""

    host: str
    port: Port = 502
    unit: Whole = Field(default=1, ge=0, le=255)
    invert: bool = False
    registers: Registers | None = None

    @field_validator("host")
    @classmethod
    def _is_host_name_or_address(cls, host: str) -> str:
        if not re.fullmatch(r"([\w-]{1,63}\.)*[\w-]{1,63}\.?", host, re.ASCII):
            try:
                ip_address(host)
            except ValueError:
                raise ValueError("is no host name or IP address. Write that alone, and the port in `port`.") from None
        return host


class Live(Section, frozen=True):
    """The hardware, the servers and the timing of a live site."""

    token: Secret
    reserve_a: Amount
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
