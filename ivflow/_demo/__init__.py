"""Made-up data with planted oddities, and a config for them."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import date
from pathlib import Path

from _ivflow.errors import InputError
from ivflow._demo import fleet, music, shops

_MARK = "# Written by `ivflow demo`."


@dataclass(frozen=True)
class Demo:
    what: str
    file: str
    write_data: Callable[[Path], None]
    config: str
    planted: dict[str, str]
    to_explain: str
    remark: str

    def write(self, folder: Path, name: Path) -> Path:
        """Write the data and the config, and give the config's path. A user's own files are safe."""
        config = folder / name
        data = config.with_name(self.file)
        written = config.read_text("utf-8", "replace") if config.exists() else ""
        if not (written.startswith(_MARK) and self.file in written):
            for path in (config, data, config.with_name("ivflow.duckdb"), config.with_name("report.html")):
                if path.exists():
                    raise InputError(
                        f"{path} exists and is not this demo's", "give the demo a new folder: ivflow demo DIR"
                    )
            config.parent.mkdir(parents=True, exist_ok=True)
            config.write_text(f"{_MARK}\n{self.config}", "utf-8")
        self.write_data(data)
        return config

    def describe(self, folder: Path) -> str:
        planted = "".join(f"\n  {name:<14} {oddity}" for name, oddity in self.planted.items())
        return f"Generated {self.what} in {folder}. These oddities are planted:{planted}\n{self.remark}"


MUSIC = Demo(
    "a made-up catalogue, with duplicates and tracks in several genres,",
    "catalogue.csv",
    lambda path: music.catalogue().write_csv(path),
    music.CONFIG,
    music.PLANTED,
    "whisper-punk",
    "The papers' rule flags about a tenth of any data, so it also lists some ordinary genres.\n",
)
FLEET = Demo(
    "a made-up year of metrics for 200 servers",
    "metrics.parquet",
    lambda path: fleet.metrics(date.today()).write_parquet(path),
    fleet.CONFIG,
    fleet.PLANTED,
    "db-07",
    "Among 73,000 days, a few ordinary ones are mild outliers by chance.\n",
)
SHOPS = Demo(
    "six made-up weeks of five shops' payments",
    "payments.csv",
    lambda path: shops.payments().write_csv(path, datetime_format="%Y-%m-%d %H:%M:%S"),
    shops.CONFIG,
    shops.PLANTED,
    "lisbon",
    "If the environment variable HOOK holds a webhook's URL, the alert goes there.\n",
)
