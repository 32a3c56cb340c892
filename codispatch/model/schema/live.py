"""The `live` section of a site file. docs/live.md describes every key."""

import os
import re
from contextlib import suppress
from datetime import timedelta
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from urllib.parse import urlsplit

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainValidator,
    SecretStr,
    TypeAdapter,
    ValidationInfo,
    field_validator,
    model_validator,
)

from codispatch.model.schema.base import (
    Amount,
    Duration,
    Number,
    Section,
    Whole,
    beside_the_study,
    existing_file,
)
from codispatch.model.schema.devices import Phase
from codispatch.model.schema.modbus import ModbusDevice, Port

_SHORTEST_TOKEN = 16
_SHORTEST_PASSWORD = 12
_DUMMY_SECRET = "(this-secret-was-not-read)"
_MAKE_ONE = "`openssl rand -hex 16` makes one."
_COMMON_WORDS = ("password", "passwort", "changeme", "secret", "default", "admin", "charger", "wallbox", "ocpp", "test")
_RUNS = ("01234567890", "9876543210", "abcdefghijklmnopqrstuvwxyz", "qwertyuiop", "qwertzuiop", "asdfghjkl")


def _secret(value: Any, info: ValidationInfo) -> str:
    """Read a secret that is given as text, as {env: NAME} or as {file: PATH}. No error message may contain it.

    If the context's `secrets` is false, the reader needs none and gets a dummy.
    """
    if not (info.context or {}).get("secrets", True):
        return _DUMMY_SECRET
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
    if re.fullmatch(r"\$\{\w+\}|\$[A-Z_][A-Z0-9_]*", value):
        raise ValueError("looks like a variable, which is not expanded. Write {env: NAME}.")
    return value


def _tls_file(path: Path, info: ValidationInfo) -> Path:
    return existing_file(path, info) if (info.context or {}).get("secrets", True) else path


def _none_by_name(value: Any) -> Any:
    """Read the word `none` as None. A key that was only left blank must not switch a safeguard off."""
    if value is None:
        raise ValueError("is empty. Fill it in, or write none to do without.")
    return None if value == "none" else value


def _require_hard_to_guess(secret: SecretStr, info: ValidationInfo) -> SecretStr:
    """Refuse a secret that is short, has few different letters, or is little more than well-known words and runs."""
    rest = text = secret.get_secret_value().lower()
    for word in (str(info.data.get("id", "")).lower(), *_COMMON_WORDS):
        rest = rest.replace(word, "")
    in_a_run = sum(any(first + second in run for run in _RUNS) for first, second in pairwise(rest))
    if len(text) < _SHORTEST_PASSWORD or len(set(text)) < 5 or len(rest) - in_a_run < 5:
        raise ValueError(f"is too easy to guess. Use {_SHORTEST_PASSWORD} or more random characters. {_MAKE_ONE}")
    return secret


def _id_tags(value: Any, info: ValidationInfo) -> Any:
    if value in ("everyone", "backend", None):
        return value
    if not isinstance(value, list):
        raise ValueError("must be a list of cards, everyone, or backend.")
    if "everyone" in value or "backend" in value:
        raise ValueError("everyone and backend are no cards. Write the word without brackets.")
    return TypeAdapter(tuple[Secret, ...]).validate_python(value, context=info.context)


Secret = Annotated[SecretStr, BeforeValidator(_secret)]
StrongSecret = Annotated[Secret, AfterValidator(_require_hard_to_guess)]
_OR_NONE = BeforeValidator(_none_by_name)


class Tls(Section, frozen=True):
    """The files of a TLS certificate and its private key."""

    certificate: Annotated[Path, AfterValidator(_tls_file)]
    key: Annotated[Path, AfterValidator(_tls_file)]


class Listener(Section, frozen=True):
    """The address at which a server listens."""

    host: str = "127.0.0.1"
    port: Port = 8080
    tls: Annotated[Tls | None, _OR_NONE] = None


class Backend(Section, frozen=True):
    """The operator's OCPP backend, to which each charger is relayed."""

    url: str
    ca_file: Annotated[Path, AfterValidator(_tls_file)] | None = None
    tls: Literal["none"] | None = None
    offline: Literal["known", "everyone", "nobody"] = "known"

    @field_validator("offline", mode="before")
    @classmethod
    def _is_named_in_full(cls, rule: Any) -> Any:
        if rule not in ("known", "everyone", "nobody"):  # The nearest spelling may mean the opposite.
            raise ValueError("say who may start while the backend is down. Write known, everyone or nobody.")
        return rule

    @field_validator("url")
    @classmethod
    def _is_websocket_address(cls, url: str) -> str:
        with suppress(ValueError):
            parts = urlsplit(url)
            is_plain = parts.username is None and not parts.fragment and url.isascii() and " " not in url
            if parts.scheme in ("ws", "wss") and parts.hostname and parts.port != 0 and is_plain:
                return url
        raise ValueError("must look like wss://backend.example/ocpp, without a login or the charger's id.")


class OcppListener(Listener, frozen=True):
    """The address of the OCPP server, who may charge, and the backend behind it."""

    port: Port = 9000
    id_tags: Annotated[tuple[Secret, ...] | Literal["everyone", "backend"] | None, PlainValidator(_id_tags)] = None
    backend: Backend | None = None


class Charger(Section, frozen=True):
    """An OCPP charger: its login, its ratings, and the current that it falls back to without the server.

    A DC charger is rated in kW. `site_file.load_site` gives it the currents that it then draws from the grid.
    """

    id: str
    password: Annotated[StrongSecret | None, _OR_NONE]
    backend_password: Annotated[Secret | None, _OR_NONE] = None
    entry: str | None = None
    installed: bool = True
    connectors: Whole = Field(default=1, ge=1, le=64)
    phases: Literal[1, 3] = 3
    rotation: tuple[Phase, ...] | None = None
    max_a: Number = Field(default=0, ge=6, le=1000)
    safe_a: Amount = 0
    max_kw: Number | None = Field(default=None, ge=5, le=2000)
    safe_kw: Amount = 0
    efficiency: Number = Field(default=0.93, ge=0.5, le=1)
    check_schedule: bool = True

    @property
    def is_dc(self) -> bool:
        """Whether the charger rectifies, so that its limits and meter values are those of its DC output."""
        return self.max_kw is not None

    @property
    def output_share(self) -> float:
        """The share of its power from the grid that reaches the car."""
        return self.efficiency if self.is_dc else 1.0

    @field_validator("id")
    @classmethod
    def _fits_a_login(cls, name: str) -> str:
        if not 0 < len(name) <= 48 or not name.isprintable() or ":" in name or name != name.strip():
            raise ValueError("must be 1 to 48 printable characters, without a colon. Use the charger's OCPP identity.")
        return name

    @field_validator("rotation")
    @classmethod
    def _has_each_phase_once(cls, rotation: tuple[str, ...] | None) -> tuple[str, ...] | None:
        if rotation is not None and sorted(rotation) != ["L1", "L2", "L3"]:
            raise ValueError("must name each of the site's phases once, as in [L2, L3, L1].")
        return rotation

    @model_validator(mode="after")
    def _ratings_fit(self) -> Self:
        if bool(self.max_a) == self.is_dc:
            raise ValueError("needs one rating. Give max_a for an AC charger, or max_kw for a DC charger.")
        others = {"safe_a", "phases", "rotation"} if self.is_dc else {"safe_kw", "efficiency"}
        if wrong := sorted(others & self.model_fields_set):
            raise ValueError(f"{wrong[0]} is not for a charger with {'max_kw' if self.is_dc else 'max_a'}. Remove it.")
        if self.rotation and self.phases == 1:
            raise ValueError("rotation is for three phases. Give this charger's phase in `wiring` of its entry.")
        if self.safe_a > self.max_a:
            raise ValueError(f"safe_a {self.safe_a:g} is above max_a. Lower it.")
        if self.safe_kw > (self.max_kw or 0):
            raise ValueError(f"safe_kw {self.safe_kw:g} is above max_kw. Lower it.")
        return self


class Live(Section, frozen=True):
    """The hardware, the servers and the timing of a live site."""

    token: Secret
    reserve_a: Amount
    load_management: Literal["static", "dynamic"] = "static"
    group_reserve_a: dict[str, Amount] = Field(default_factory=dict)
    meter: Annotated[ModbusDevice | None, _OR_NONE]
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
    def _fits_a_header(cls, token: SecretStr, info: ValidationInfo) -> SecretStr:
        text = token.get_secret_value()
        if len(text) < _SHORTEST_TOKEN or not all("!" <= letter <= "~" for letter in text):
            raise ValueError(f"must be at least {_SHORTEST_TOKEN} ASCII characters, without spaces. {_MAKE_ONE}")
        return _require_hard_to_guess(token, info)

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
