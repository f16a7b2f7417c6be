"""From a TOML file and `--set` overrides to validated settings, or an error that names the key."""

import re
import sys
import tomllib
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from _ivflow.config.alerts import DESTINATION_KEYS
from _ivflow.config.encodings import marked_encoding
from _ivflow.config.settings import Settings
from _ivflow.errors import InputError, suggest

DEFAULT_CONFIG = "ivflow.toml"
MONITORING = {"fit": {"shrinkage": "auto"}, "detect": {"rule": "alert"}}
"""The keys that choose the monitoring model."""


def load_settings(path: str | Path, overrides: Sequence[str] = ()) -> Settings:
    """Read `path` and apply overrides of the form `detect.mild=0.8`."""
    path = Path(path)
    document = read_document(path)
    for override in overrides:
        apply_override(override, document)
    return validate(document, path, f"{path} with --set" if overrides else None)


def alerting_settings(path: Path) -> Settings | None:
    """The settings or, if they are faulty, as much of them as is needed to tell someone so."""
    with suppress(InputError):
        return load_settings(path)
    with suppress(InputError, KeyError, TypeError):
        document = read_document(path)
        least = {key: document[key] for key in document.keys() & {"database"}}
        alerts = document["alerts"]
        least["alerts"] = {key: alerts[key] for key in DESTINATION_KEYS if key in alerts}
        # Pruning needs the right [store] and pinned run, so here it keeps everything.
        least["store"] = dict.fromkeys(("keep_runs", "keep_records"), sys.maxsize >> 32)
        return validate(least, path)
    return None


def validate(document: dict[str, Any], path: Path, origin: str | None = None) -> Settings:
    """The settings that `document` would give if it were stored at `path`. Errors name `origin`, or that."""
    if document.get("assign") == {}:
        del document["assign"]
    try:
        settings = Settings.model_validate(_monitoring(document))
    except ValidationError as error:
        # A misspelt key also makes the right one missing; the misspelling is the cause.
        first = min(error.errors(), key=lambda detail: detail["type"] != "extra_forbidden")
        message, hint = _describe(first)
        raise InputError(f"{origin or path}: {message}", hint) from None
    settings._folder = path.absolute().parent
    settings._own_file = None if path.name == DEFAULT_CONFIG else path.name
    return settings


def _monitoring(document: dict[str, Any]) -> dict[str, Any]:
    """A time column brings the monitoring model, unless another rule is named."""
    source, fit, detect = (document.get(name, {}) for name in ("source", "fit", "detect"))
    are_sections = all(isinstance(each, dict) for each in (source, fit, detect))
    if are_sections and source.get("time") and detect.get("rule", "alert") == "alert":
        model = {"fit": MONITORING["fit"] | fit, "detect": MONITORING["detect"] | detect}
        document = {"baseline": {}} | document | model
        if document["baseline"] is not False and model["fit"]["shrinkage"] and not document.get("variables"):
            document = {"quality": {}} | document
    return document | {name: None for name in ("baseline", "quality") if document.get(name) is False}


def read_document(path: Path) -> dict[str, Any]:
    try:
        content = path.read_bytes()
        text = content.decode(marked_encoding(content) or "utf-8")
        return tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except FileNotFoundError:
        hint = "write one with `ivflow init FILE`, or name it with --config"
        raise InputError(f"there is no config file {path}", hint) from None
    except OSError as error:
        raise InputError(f"cannot read the config file {path}: {error.strerror}") from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: the text is not UTF-8", "save the file as UTF-8") from None
    except tomllib.TOMLDecodeError as error:
        hint = "look for curly quotes or no-break spaces" if re.search("[“”‘’\xa0]", text) else ""
        raise InputError(f"{path} is not valid TOML: {error}", hint) from None


def apply_override(override: str, document: dict[str, Any]) -> None:
    key, equals, text = override.partition("=")
    if not equals or not key.strip():
        raise InputError(f'--set "{override}" is not key=value', "for example: --set detect.mild=0.8")
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        value = text.strip()  # the shell has taken the quotes off a string
    parts = re.findall(r'\s*"([^"]+)"\s*|([^.]+)', key) or [("", key)]
    *sections, last = (quoted or bare.strip() for quoted, bare in parts)
    for section in sections:
        document = document.setdefault(section, {})
        if not isinstance(document, dict):
            raise InputError(f'--set "{override}": {section} is a value, not a section')
    document[last] = value


def _describe(error: ErrorDetails) -> tuple[str, str]:
    location = [part for part in error["loc"] if isinstance(part, str)]
    key = ".".join(location)
    match error["type"]:
        case "extra_forbidden":
            homes = [known for known in all_keys() if known.rpartition(".")[2] == location[-1]]
            beside = (each.alias or name for name, each in _section(location[:-1]).model_fields.items())
            hint = f'did you mean "{homes[0]}"?' if homes else suggest(location[-1], beside, "keys here")
            return f'unknown key "{key}"', hint
        case "missing":
            return f"{key} is required", ""
        case "value_error":
            return (f"{key}: " if key else "") + str(error["ctx"]["error"]), ""
        case "model_type":
            return f"{key} should be a section, [{key}]", ""
    if key.startswith("source.database"):  # it may hold a password
        return f"{key} should be a path or an address", ""
    if key.startswith(tuple(f"alerts.{each}" for each in DESTINATION_KEYS)):  # and this, by mistake, a URL
        return f"{key} should be a list of names", ""
    return f"{key} = {error['input']!r}: {error['msg'][0].lower()}{error['msg'][1:]}", ""


def _model(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_model, get_args(annotation))), None)


def _section(location: Sequence[str]) -> type[BaseModel]:
    model: type[BaseModel] = Settings
    for part in location:
        if field := model.model_fields.get(part):
            model = _model(field.annotation) or model
    return model


def all_keys() -> list[str]:
    """Every key as `--set` spells it."""
    keys = []
    for name, field in Settings.model_fields.items():
        section = _model(field.annotation)
        keys += [f"{name}.{key}" for key in section.model_fields] if section else [name]
    return keys


def with_defaults(stored: dict[str, Any]) -> dict[str, Any]:
    """A run's stored config, with the defaults of the keys that its release did not have."""
    config = Settings.model_construct().model_dump(mode="json") | stored
    for name, field in Settings.model_fields.items():
        if (section := _model(field.annotation)) and config[name] is not None:
            config[name] = section.model_construct().model_dump(mode="json") | config[name]
    return config
