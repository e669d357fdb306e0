"""Where the `capbit` command starts, and where its errors become an exit status."""

import io
import os
import sys

from capbit.cli import app
from capbit_common.errors import CapbitError, ConfigError


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # a terminal may not have every name's letters
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="capbit")
    except CapbitError as error:
        for line in str(error).splitlines():
            print(f"error: {line}", file=sys.stderr)
        sys.exit(2 if isinstance(error, ConfigError) else 1)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or exiting would flush
        sys.exit(1)
    except KeyboardInterrupt:
        sys.exit(130)


if __name__ == "__main__":
    main()
