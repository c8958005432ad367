"""The `jaxred` command."""

import gc
import importlib
import os
import sys
from collections.abc import Sequence

from jaxred.cli.arguments import build_parser
from jaxred.cli.console import tell
from jaxred.errors import InputError


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    args = build_parser().parse_args(words)
    args.words = words
    try:
        status: int = importlib.import_module(f"jaxred.cli.{args.command}_command").run(args)
        sys.stdout.flush()
    except InputError as error:
        tell(f"jaxred: error: {error}")
        return 2
    except MemoryError:
        tell("jaxred: error: out of memory. Try fewer ports, a lower order or --solver multigrid")
        return 2
    except KeyboardInterrupt:
        tell("jaxred: interrupted.")
        return 130
    except BrokenPipeError:
        # The reader has gone. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    return status


def run_as_program() -> int:
    """`main`, in a process of its own."""
    # Importing JAX and tracing make many objects that live to the end. Collecting less often,
    # and not at all on the way out, saves walking over them again and again.
    gc.set_threshold(100_000)
    status = main()
    gc.freeze()
    return status
