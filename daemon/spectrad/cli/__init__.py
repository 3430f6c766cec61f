"""The `spectrad` command. Each subcommand is a module with `add_arguments(parser)` and `run(args)`.

Those modules import numpy and the rest inside `run`, which keeps `--help` quick.
"""

import argparse
import os
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import NoReturn

_COMMANDS: tuple[str, ...] = ("demo", "run", "estimate", "replay", "watch", "check", "keys", "cluster")
_WRONG_USE = 2
_INTERRUPTED = 130


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(_WRONG_USE, f"{self.prog}: {message}\n")


def main(argv: Sequence[str] | None = None) -> int:
    parser = _Parser(prog="spectrad", description="High-resolution spectra of live sensor streams.")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name in _COMMANDS:
        module = import_module(f"spectrad.cli.{name}")
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    args = parser.parse_args(argv)
    try:
        args.run(args)
    except BrokenPipeError:
        # The reader has gone (`| head`); keep the interpreter's last flush quiet too.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (ValueError, OSError) as error:
        print(f"spectrad {args.command}: {' '.join(str(error).splitlines())}", file=sys.stderr)
        return _WRONG_USE
    except KeyboardInterrupt:
        return _INTERRUPTED
    return 0
