"""The `jaxred` command: it parses the flags, runs one command, and turns errors into statuses.

The command NAME is the function `run` of `NAME_command.py`, which is imported only when it is used.
"""

import errno
import gc
import importlib
import re
import sys
from collections.abc import Sequence

from jaxred.cli.arguments import build_parser
from jaxred.cli.console import OutputError, tell
from jaxred.errors import InputError

# How XLA, its callbacks, the thread library and the loader say that memory has run out.
_NO_MEMORY = re.compile(
    r"RESOURCE_EXHAUSTED|Out of memory|can't start new thread|failed to map segment|Cannot allocate"
    r"|MemoryError"
)


def main(argv: Sequence[str] | None = None) -> int:
    """The exit status of a command line. 130 and 141 are the shell's for SIGINT and SIGPIPE."""
    words = list(sys.argv[1:] if argv is None else argv)
    args = build_parser().parse_args(words)
    args.words = words
    try:
        status: int = importlib.import_module(f"jaxred.cli.{args.command}_command").run(args)
    except InputError as error:
        tell(f"jaxred: error: {error}")
        return 2
    except KeyboardInterrupt:
        tell("jaxred: interrupted.")
        return 130
    except OutputError as error:
        if error.errno == errno.EPIPE:
            return 141
        tell(f"jaxred: error: cannot write to standard output: {error.strerror}")
        return 2
    except (MemoryError, RuntimeError, ImportError) as error:
        if not (isinstance(error, MemoryError) or _NO_MEMORY.search(str(error))):
            raise
        tell("jaxred: error: out of memory. Try fewer ports, a lower order or --solver multigrid")
        return 2
    return status


def run_as_program() -> int:
    """`main`, in a process of its own."""
    # Importing JAX and tracing make many objects that live to the end. Collecting less often,
    # and not at all on the way out, saves walking over them again and again.
    gc.set_threshold(100_000)
    status = main()
    gc.freeze()
    return status
