"""Validate a configuration and print the settings in force."""

import argparse
import json
from collections.abc import Iterator
from typing import Any


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", metavar="CONFIG.toml")


def run(args: argparse.Namespace) -> None:
    from spectrad.service.config import load_config
    from spectrad.service.config.keys import prefix_errors, toml_key
    from spectrad.service.preflight import preflight

    config = load_config(args.config)
    with prefix_errors(args.config):
        preflight(config)
    settings = config.model_dump(exclude_none=True, exclude={"streams"})
    tables = {"": settings} | {key: settings.pop(key) for key in ("limits", "curve") if key in settings}
    for name in config.streams:
        tables[toml_key(["streams", name])] = config.for_stream(name).model_dump(exclude_none=True)
    print("\n\n".join("\n".join(_lines(title, table)) for title, table in tables.items()))


def _lines(title: str, table: dict[str, Any]) -> Iterator[str]:
    if title:
        yield f"[{title}]"
    yield from (f"{key} = {_toml(value)}" for key, value in table.items())


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_toml(item)}" for key, item in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(_toml, value)) + "]"
    if isinstance(value, int | float):
        return str(value).lower()
    return json.dumps(str(value), ensure_ascii=False)
