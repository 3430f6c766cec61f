"""How an error message names the configuration key at fault."""

import json
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from spectrad.errors import InputError


def toml_key(parts: Sequence[str | int]) -> str:
    text = ""
    for part in parts:
        if isinstance(part, int):
            text += f"[{part}]"
        else:
            text += "." + (
                part if re.fullmatch(r"[\w-]+", part, re.ASCII) else json.dumps(part, ensure_ascii=False)
            )
    return text.removeprefix(".")


@contextmanager
def prefix_errors(key: str) -> Iterator[None]:
    """Put a configuration key in front of an error's message."""
    try:
        yield
    except (InputError, OSError) as error:
        raise (InputError if isinstance(error, InputError) else OSError)(f"{key}: {error}") from error
