"""Every configuration key, with its default and what it may be."""

import os
import re
from collections.abc import Iterable
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationInfo
from pydantic import model_validator as validator

from spectrad.wire.arrays import find_dtype
from spectrad.wire.samples import check_channels, check_rate, check_units

MIB = 1 << 20
DEFAULT_LISTEN = "tcp://127.0.0.1:5555"
ENVELOPE_SUFFIX = "/envelope"
# An envelope is made from the samples of its source, so it cannot differ from it in these.
OF_THE_SOURCE = frozenset({"raw", "rate", "channels", "envelope"})
_MAX_PORT = 65535


def http_address(text: str) -> tuple[str, int]:
    host, _, port = text.removeprefix("http://").rpartition(":")
    if port != "*" and not (port.isdecimal() and int(port) <= _MAX_PORT):
        raise ValueError(f"expected HOST:PORT, such as 127.0.0.1:9410, got {text!r}")
    host = {"": "127.0.0.1", "*": "0.0.0.0"}.get(host, host.strip("[]"))
    return host, 0 if port == "*" else int(port)


def _address(text: str) -> str:
    http_address(text)
    return text


def _endpoint(text: str) -> str:
    match = re.fullmatch(r"tcp://(?:\*|[A-Za-z0-9\[][\w.:;%\[\]-]*):(?:\*|(\d+))|ipc://.+", text, re.ASCII)
    if not match or int(match[1] or 0) > _MAX_PORT:
        raise ValueError(f"expected an endpoint such as tcp://127.0.0.1:5555 or ipc://PATH, got {text!r}")
    return text


def _remote_endpoint(text: str) -> str:
    if re.fullmatch(r"tcp://(\*:.*|.*:(\*|0+))", _endpoint(text)):
        raise ValueError(f"{text} can be bound but not connected to; name the sender's host and port")
    return text


def _beside_the_file(value: Any, info: ValidationInfo) -> Any:
    if not isinstance(value, str | Path) or not str(value):
        raise ValueError(f"expected a path, got {value!r}")
    return Path((info.context or {}).get("directory", "."), os.path.expanduser(value))


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


def _channels(value: Any) -> int | list[str]:
    if type(value) is int and value > 0:
        return value
    if not isinstance(value, list) or not value:
        raise ValueError(f"expected a count or a list of names, got {value!r}")
    return list(check_channels(value, len(value)))


def _channel(value: Any) -> int | str:
    if isinstance(value, str) or (type(value) is int and value >= 0):
        return value
    raise ValueError(f"expected a channel's name or its number from 0, got {value!r}")


def _unit(value: Any) -> str | list[str]:
    units = _listed(value)
    if not isinstance(units, list) or not units or not all(isinstance(unit, str) for unit in units):
        raise ValueError(f'expected a unit such as "g", or a list of one for each channel, got {value!r}')
    check_units(units, len(units))
    return value


def _scale(value: Any) -> float | list[float]:
    factors = value if isinstance(value, list) else [value]
    if not factors or not all(type(each) in (int, float) and 0 < abs(each) < 1e300 for each in factors):
        raise ValueError(f"expected a finite number other than 0, or one for each channel, got {value!r}")
    return list(map(float, value)) if isinstance(value, list) else float(value)


def _distinct_bands(bands: list["BandConfig"]) -> list["BandConfig"]:
    names = [band.name for band in bands]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"two bands are named {repeated[0]!r}")
    return bands


def _envelope(value: Any) -> list[float] | Literal[False]:
    if value is False:  # TOML has no null, and a section must be able to undo a default
        return False
    is_pair = isinstance(value, list | tuple) and [type(edge) in (int, float) for edge in value] == [True] * 2
    if not is_pair or not -1e300 < value[0] < value[1] < 1e300:
        raise ValueError(f"expected [low, high] in Hz with low below high, or false, got {value!r}")
    return list(map(float, value))


def _dtype(name: str) -> str:
    find_dtype(name)
    return name


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


Seconds = Annotated[float, Field(gt=0, le=1e9)]
Count = Annotated[int, Field(gt=0, lt=1 << 48)]
File = Annotated[Path, BeforeValidator(_beside_the_file)]
KeyFiles = Annotated[list[File], BeforeValidator(_listed), Field(min_length=1)]
Endpoint = Annotated[str, AfterValidator(_endpoint)]
RemoteEndpoint = Annotated[str, AfterValidator(_remote_endpoint)]
Channel = Annotated[int | str, BeforeValidator(_channel)]
Pair = Annotated[list[Channel], Field(min_length=2, max_length=2)]


class ConfigTable(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True)


class BandConfig(ConfigTable):
    name: Annotated[str, Field(min_length=1)]
    low: Annotated[float, Field(allow_inf_nan=False)]
    high: Annotated[float, Field(allow_inf_nan=False)]
    focus: bool = True

    @validator(mode="before")
    @classmethod
    def _complete(cls, value: Any) -> Any:
        if isinstance(value, list | tuple) and len(value) == 2:
            value = {"low": value[0], "high": value[1]}
        if not isinstance(value, dict):
            raise ValueError(f"expected [low, high] or {{name = ..., low = ..., high = ...}}, got {value!r}")
        edges = (value.get("low"), value.get("high"))
        return {
            "name": ":".join(f"{edge:.10g}" if type(edge) is float else str(edge) for edge in edges)
        } | value

    @validator(mode="after")
    def _ordered(self) -> "BandConfig":
        if self.low >= self.high:
            raise ValueError(f"low must be below high, got {self.low:g} and {self.high:g}")
        return self


class RawConfig(ConfigTable):
    subscribe: RemoteEndpoint
    dtype: Annotated[str, AfterValidator(_dtype)]
    tags: bool = False


class StreamConfig(ConfigTable):
    """What may differ from stream to stream."""

    interval: Annotated[float, Field(ge=0.001, le=1e9)] = 1.0
    memory: Annotated[float, Field(gt=0)] = 30.0
    bands: Annotated[list[BandConfig], AfterValidator(_distinct_bands)] = []
    prior: str = "auto"
    method: str = "relative-hellinger"
    points: int | None = None
    detail: bool = True
    modes: bool = False
    envelope: Annotated[list[float] | Literal[False], BeforeValidator(_envelope)] = False
    groups: list[list[Channel]] | None = None
    pairs: list[Pair] = []
    rate: Annotated[float, AfterValidator(check_rate)] | None = None
    channels: Annotated[int | list[str], BeforeValidator(_channels)] | None = None
    unit: Annotated[str | list[str], BeforeValidator(_unit)] | None = None
    scale: Annotated[float | list[float], BeforeValidator(_scale)] = 1.0
    baseline: Annotated[float, Field(ge=0, le=1e9)] = 300.0
    change_db: Annotated[float, Field(gt=0, le=200)] = 3.0
    stale_after: Seconds = 10.0
    evict_after: Seconds = 86400.0


class StreamSection(StreamConfig):
    raw: RawConfig | None = None


class Limits(ConfigTable):
    message_bytes: Count = 64 * MIB
    queued_bytes: Annotated[Count, Field(ge=16 * MIB)] = 256 * MIB
    nesting: Annotated[int, Field(ge=3, le=256)] = 16
    channels: Count = 128
    bank_order: Count = 160
    streams: Count = 1024
    name_bytes: Annotated[Count, Field(le=2048)] = 256

    @validator(mode="after")
    def _queue_holds_a_message(self) -> "Limits":
        if self.queued_bytes < 3 * self.message_bytes:
            raise ValueError("queued_bytes must be at least three times message_bytes")
        return self


class CurveConfig(ConfigTable):
    secret_key: File
    senders: KeyFiles | None = None
    subscribers: KeyFiles | None = None

    @validator(mode="after")
    def _guards_something(self) -> "CurveConfig":
        if not self.senders and not self.subscribers:
            raise ValueError("give senders, subscribers or both: the public keys that may connect")
        return self


class ClusterConfig(ConfigTable):
    """Read by `spectrad cluster` only."""

    address: str = "auto"
    shards: Annotated[int, Field(ge=1, le=512)] | None = None
    cpus_per_shard: Annotated[float, Field(ge=0.001, le=1024)] = 0.1


class Config(StreamConfig):
    """The whole file. The stream settings at its top level are the defaults for every stream."""

    subscribe: Annotated[list[RemoteEndpoint], BeforeValidator(_listed)] = []
    listen: Annotated[list[Endpoint], BeforeValidator(_listed)] = []
    publish: Endpoint = "tcp://127.0.0.1:5556"
    http: Annotated[str, AfterValidator(_address)] = "127.0.0.1:9410"
    state_dir: File | None = None
    checkpoint_interval: Seconds = 5.0
    workers: Annotated[int, Field(ge=0, le=256, default_factory=lambda: min(max(_cores(), 2), 8))]
    solve_timeout: Annotated[float, Field(gt=0, le=86400)] = 60.0
    log_format: Literal["plain", "json"] = "plain"
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    limits: Limits = Limits()
    curve: CurveConfig | None = None
    cluster: ClusterConfig = ClusterConfig()
    streams: dict[str, StreamSection] = {}

    @property
    def raw_sources(self) -> dict[str, RawConfig]:
        return {name: section.raw for name, section in self.streams.items() if section.raw}

    def for_stream(self, name: str) -> StreamSection:
        """The defaults, then each matching pattern in the file's order, then the stream's own section.

        An envelope has its source's settings without bands and modes, then the sections ending in /envelope.
        """
        if not (source := self.envelope_source(name)):
            return self._for_sender(name)
        inherited = dict(self._for_sender(source))
        patterns = [pattern for pattern in self.streams if pattern.endswith(ENVELOPE_SUFFIX)]
        section = self._overlaid(inherited | {"bands": [], "modes": False}, name, patterns)
        return section.model_copy(update={key: inherited[key] for key in OF_THE_SOURCE})

    def envelope_source(self, name: str) -> str | None:
        """The stream whose envelope is published under this name, if there is one."""
        source = name.removesuffix(ENVELOPE_SUFFIX)
        return source if source != name and self._for_sender(source).envelope else None

    def _for_sender(self, name: str) -> StreamSection:
        return self._overlaid(
            {key: getattr(self, key) for key in StreamConfig.model_fields}, name, self.streams
        )

    def _overlaid(self, values: dict[str, Any], name: str, patterns: Iterable[str]) -> StreamSection:
        matching = [pattern for pattern in patterns if pattern == name or fnmatchcase(name, pattern)]
        for pattern in sorted(matching, key=lambda pattern: pattern == name):
            section = self.streams[pattern]
            values |= {key: getattr(section, key) for key in section.model_fields_set}
        return StreamSection.model_construct(**values)
