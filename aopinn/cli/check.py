"""`aopinn check`."""

import argparse

from aopinn.cli.common import DONE, Subparsers, add_command, add_reading, emit, reading, tell


def add_parser(subparsers: Subparsers) -> None:
    summary = "validate a model, and show the data as they were understood"
    parser = add_command(subparsers, "check", summary, run)
    parser.add_argument("model", metavar="MODEL", help="the model file, or a PEtab problem")
    parser.add_argument("data", metavar="DATA", nargs="?", help="the data file")
    add_reading(parser)


def run(arguments: argparse.Namespace) -> int:
    from aopinn.api.check import check

    result = check(arguments.model, arguments.data, **reading(arguments))
    emit(arguments, result)
    tell("note", result.notes)
    tell("warning", result.warnings)
    return DONE
