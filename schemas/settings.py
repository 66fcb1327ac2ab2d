"""The one settings model. Commands that need less of it take one of its bases."""

from collections.abc import Mapping
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, ConfigDict, Field, SecretStr, field_validator, model_validator

from .broker import ClientSettings, OutputSettings, RegistrySettings, TopicName
from .episodes import EpisodeSettings
from .group import SettingsGroup, Shown, as_list
from .inputs import FleetSettings, InputSettings
from .sampling import STRENGTHS, ElectionSettings, TickSettings, TopologySettings
from .times import Duration, Forgetting, parse_duration, parse_keep

# Part of the stored format: the rounds engine keeps this many parts in the recovery state.
MOST_PROCESSES = 32
_LONGEST_DEFAULT_GRACE = timedelta(minutes=5)


def split_address(address: str) -> tuple[str, int]:
    """HOST:PORT, where a missing host means loopback."""
    host, _, port = address.strip().rpartition(":")
    if not port.isdecimal() or int(port) > 65535:
        raise ValueError("an address is HOST:PORT, such as 127.0.0.1:9100")
    return host.strip("[]") or "127.0.0.1", int(port)


def _with_host(address: str) -> str:
    host, port = split_address(address)
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


Address = Annotated[str, AfterValidator(_with_host)]


def _schema_name(name: str) -> str:
    if not name.isprintable() or not 0 < len(name.encode()) < 64 or name.startswith(("pg_", "$")):
        raise ValueError("a schema's name has 1 to 63 bytes, and begins with neither pg_ nor $")
    return name


class FlowSettings(SettingsGroup):
    model_config = ConfigDict(title="Flow")

    out: Annotated[Path, Shown("DIR")] = Field(description="Folder for the tables and the recovery state.")
    engine: Literal["settled", "rounds"] = Field(
        default="settled", description="settled elects in one compiled pass; rounds runs the paper's protocol."
    )
    key_by_device: bool = Field(
        default=False, description="With --engine rounds: make each device a bytewax key. Same rows, far slower."
    )
    store: Literal["full", "changes"] = Field(
        default="full",
        description="full keeps every device's value in each tick; changes, only what rebuilds its estimate.",
    )
    all_readings: bool = Field(
        default=False, description="Also store the readings that others superseded within their tick."
    )
    tiles: int = Field(
        default=1, ge=1, le=4096, description="Cut the fleet into this many tiles, which workers elect apart."
    )
    workers: int = Field(default=1, ge=1, le=32, description="Worker threads in each process.")
    processes: int = Field(default=1, ge=1, le=MOST_PROCESSES, description="Processes to start on this machine.")
    snapshot_interval: Duration | None = Field(
        default=None, description="Time between recovery points. Default: 300ms live, longer for files and big fleets."
    )
    signal: Annotated[str | None, Shown("NAME")] = Field(
        default=None, description="What is measured, such as pm25, for the output topics. Default: the value's field."
    )
    iceberg: Annotated[str | None, Shown("CATALOG.NAMESPACE")] = Field(
        default=None, description="Also commit the tables to Apache Iceberg. The catalog is one of pyiceberg's."
    )
    iceberg_interval: Duration = Field(default=timedelta(minutes=5), description="Time between commits to Iceberg.")
    postgres: Annotated[SecretStr | None, Shown("URL")] = Field(
        default=None,
        description="Also copy devices' values to PostgreSQL. The PG* variables supply what it leaves out.",
    )
    postgres_schema: Annotated[str, Shown("NAME"), AfterValidator(_schema_name)] = Field(
        default="spacefluid", description="The schema for the tables in PostgreSQL."
    )
    postgres_keep: Annotated[timedelta, BeforeValidator(parse_keep)] | None = Field(
        default=None, description="Delete rows older than this from PostgreSQL, such as 30d."
    )
    signal_field: Annotated[str | None, Shown("FIELD")] = Field(
        default=None, min_length=1, description="For long input: the column that says which signal each row is."
    )
    max_new_devices: int = Field(
        default=250_000, ge=0, description="With --positions first or latest: the most devices that readings may add."
    )
    forget_after: Annotated[Forgetting | None, Shown("DURATION")] = Field(
        default=None,
        description="With --positions first or latest: how long a device may be silent before it leaves the fleet, "
        "or never. Default: 24 ticks and at least 1h, or what the folder has.",
    )
    log_format: Literal["plain", "json"] = Field(default="plain", description="How log lines are written.")


def _parse_age(given: object) -> timedelta:
    """A slip here drops digits or regions, and 6m may well mean six months."""
    if timedelta(0) < (age := parse_duration(given)) < timedelta(days=1):
        raise ValueError("an age is 0d, or at least 1d; m is minutes, and six months are 180d")
    return age


Age = Annotated[timedelta, BeforeValidator(_parse_age)]


class AgeSettings(SettingsGroup):
    model_config = ConfigDict(title="Ages")

    pack_after: Age | None = Field(default=None, description="Pack days older than this, such as 7d, without loss.")
    keep_exact: Age | None = Field(default=None, description="Round the readings of days older than this, such as 90d.")
    rounding: float | None = Field(
        default=None, gt=0, description="The most by which --keep-exact changes a reading. Default: half the tolerance."
    )
    keep_regions: Age | None = Field(
        default=None, description="Drop the regions of days older than this, such as 365d, and keep their readings."
    )

    @model_validator(mode="after")
    def _rounding_has_a_use(self) -> Self:
        if self.rounding and self.keep_exact is None:
            raise ValueError("--rounding goes with --keep-exact, which says when readings are rounded")
        return self

    @property
    def ages(self) -> bool:
        return (self.pack_after, self.keep_exact, self.keep_regions) != (None, None, None)

    def unfit_for(self, history: Mapping[str, Any]) -> str | None:
        """Why a history with these settings cannot age in this way."""
        if self.ages and history.get("store") == "changes":
            return "--pack-after, --keep-exact and --keep-regions need readings, which --store changes does not keep"
        if self.keep_exact is not None and not self.rounding and history["metric"] not in ("band", "diff"):
            return f"--keep-exact needs --rounding: the tolerance of {history['metric']} is not in the readings' unit"
        return None


class OverwriteSettings(SettingsGroup):
    model_config = ConfigDict(title="Replay")

    overwrite: bool = Field(default=False, description="Replace the history that --out holds.")


class ServiceSettings(SettingsGroup):
    model_config = ConfigDict(title="Service")

    start: Annotated[str, Shown("WHERE")] = Field(
        default="earliest",
        validation_alias="from",
        description="Where a first start reads from: earliest, latest or an ISO time, which goes by the Kafka records' "
        "timestamps and not by the times inside the readings.",
    )
    drain: bool = Field(default=False, description="Read to the topic's present end, close the last tick and exit.")
    keep_open: bool = Field(default=False, description="With --drain, close nothing early. For scheduled runs.")
    grace: Duration | None = Field(
        default=None, description="How long a tick waits for readings after its end. Default: one tick, at most 5m."
    )
    idle: Duration = Field(
        default=timedelta(seconds=30),
        description="How long ticks wait for a silent partition, or for devices after an outage.",
    )
    devices_topic: Annotated[TopicName | None, Shown("NAME")] = Field(
        default=None, description="A compacted topic that holds the device table, in place of --devices."
    )
    group: Annotated[str | None, Shown("NAME")] = Field(
        default=None, description="Consumer group that offsets are reported to. Default: spacefluid.<topic>."
    )
    accept_loss: bool = Field(
        default=False, description="Go on although Kafka has lost messages, and record that in progress.json."
    )
    change_tolerance: bool = Field(
        default=False, description="Go on with another --tolerance from the next tick, in a folder that has history."
    )
    change_limits: bool = Field(
        default=False, description="Go on with another --above or --below, or without one, from the next tick."
    )
    http: Annotated[Address | None, Shown("HOST:PORT")] = Field(
        default=None, description="Serve /metrics and /healthz here."
    )
    keep: Annotated[timedelta, BeforeValidator(parse_keep)] | None = Field(
        default=None, description="Drop days of history older than this, such as 90d."
    )
    process_id: int | None = Field(default=None, ge=0, description="This process's place in --addresses, from 0.")
    addresses: Annotated[tuple[Address, ...], Shown("HOST:PORT,...")] = Field(
        default=(),
        max_length=MOST_PROCESSES,
        description="Every process of a cluster across machines, in the same order on each.",
    )

    @field_validator("start", mode="before")
    @classmethod
    def _start_is_a_place(cls, given: Any) -> str:
        if given in ("earliest", "latest"):
            return given
        try:
            time = datetime.fromisoformat(str(given))
        except ValueError:
            raise ValueError("it must be earliest, latest or a time such as 2026-03-01T00:00:00Z") from None
        return (time if time.tzinfo else time.replace(tzinfo=UTC)).isoformat()

    @field_validator("addresses", mode="before")
    @classmethod
    def _split_addresses(cls, given: Any) -> list[str]:
        return [address for item in as_list(given) for address in str(item).replace(";", ",").split(",")]

    @model_validator(mode="after")
    def _service_is_consistent(self) -> Self:
        if self.keep_open and not self.drain:
            raise ValueError("--keep-open goes with --drain; without it, ticks stay open anyway")
        if (self.process_id is None) != (not self.addresses):
            raise ValueError("--process-id and --addresses go together")
        if self.process_id is not None and self.process_id >= len(self.addresses):
            raise ValueError(f"--process-id is {self.process_id}, but --addresses lists only {len(self.addresses)}")
        return self


class ReplaySettings(
    AgeSettings,
    FlowSettings,
    InputSettings,
    EpisodeSettings,
    ElectionSettings,
    TickSettings,
    TopologySettings,
    FleetSettings,
):
    """All that a flow needs, whether it reads a file or a topic."""

    @model_validator(mode="after")
    def _engine_suits_the_rule(self) -> Self:
        if self.engine == "rounds" and (self.hold or self.fewest):
            raise ValueError(f"--{'hold' if self.hold else 'fewest'} needs --engine settled, not rounds")
        if self.engine == "rounds" and self.offsets:
            raise ValueError("--offsets cannot go with --engine rounds, which elects every tick afresh")
        if self.key_by_device and self.engine != "rounds":
            raise ValueError("--key-by-device needs --engine rounds")
        if self.key_by_device and self.tiles > 1:
            raise ValueError("--key-by-device cannot go with --tiles, which makes each tile a key")
        return self

    @model_validator(mode="after")
    def _input_suits_the_fleet(self) -> Self:
        if self.signal_field and not self.signal:
            raise ValueError("--signal-field needs a --signal, or a table [signals.NAME] for each in --config")
        if self.forget_after not in (None, "never") and not self.moves:
            raise ValueError("--forget-after needs --positions first or latest; a fixed fleet is its device table")
        if self.moves and self.links:
            raise ValueError(
                f"--links cannot go with --positions {self.positions}: a link table does not say how to link a device "
                "that moves or joins"
            )
        if self.moves and self.strength not in STRENGTHS and ":" not in self.strength:
            raise ValueError(
                f"--strength {self.strength} cannot go with --positions {self.positions}: a device that joins would "
                "lack that column"
            )
        return self

    @model_validator(mode="after")
    def _ages_suit_the_store(self) -> Self:
        if problem := self.unfit_for({"store": self.store, "metric": self.metric}):
            raise ValueError(problem)
        if self.all_readings and self.store == "changes":
            raise ValueError("--all-readings cannot go with --store changes, which keeps no readings")
        return self

    @property
    def moves(self) -> bool:
        """Whether readings say which devices there are, and where."""
        return self.positions != "fixed"

    @property
    def long_silence(self) -> timedelta:
        """After which a device is taken for dead, unless --forget-after says otherwise."""
        return max(24 * self.tick, timedelta(hours=1))

    @property
    def holds(self) -> bool:
        return self.engine == "settled" and super().holds


class Settings(ServiceSettings, ReplaySettings, OutputSettings):
    """Every setting of the service."""

    @model_validator(mode="after")
    def _run_is_complete(self) -> Self:
        if not (self.devices or self.devices_topic or self.moves):
            raise ValueError("--devices is missing: a stream needs a device table, --devices-topic or --positions")
        if self.alerts_topic and not self.has_limits and not self.change_limits:
            raise ValueError("--alerts-topic tells of episodes, so it needs --above or --below")
        if self.devices and self.devices_topic:
            raise ValueError("--devices and --devices-topic each give the whole device table; give only one")
        if self.devices_topic in (self.topic, *self.outputs):
            raise ValueError(
                f"--devices-topic is {self.devices_topic}, which has another use; give it a topic of its own"
            )
        if self.addresses and self.processes > 1:
            raise ValueError("--processes starts a cluster on this machine, and --addresses joins one; give only one")
        return self

    @property
    def grace_period(self) -> timedelta:
        return min(self.tick, _LONGEST_DEFAULT_GRACE) if self.grace is None else self.grace


class InspectSettings(RegistrySettings, ClientSettings, FleetSettings, InputSettings):
    """Of `inspect`, which takes a file or a topic."""

    model_config = ConfigDict(title="Kafka")

    brokers: Annotated[str | None, Shown("HOST:PORT")] = Field(
        default=None, description="Kafka brokers, separated by commas."
    )
    topic: Annotated[TopicName | None, Shown("NAME")] = Field(default=None, description="The topic of readings.")
