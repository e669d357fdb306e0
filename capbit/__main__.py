"""Where the `capbit` command starts, and where its errors become an exit status."""

import gc
import os
import sys

from capbit_common.errors import CapbitError, ConfigError


def main() -> None:
    gc.set_threshold(10_000)  # collecting garbage while importing took a fifth of a start
    try:
        _run(sys.argv[1:])
    except CapbitError as error:
        for line in str(error).splitlines():
            print(f"error: {line}", file=sys.stderr)
        sys.exit(2 if isinstance(error, ConfigError) else 1)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or exiting would flush
        sys.exit(1)
    except KeyboardInterrupt:
        sys.exit(130)


def _run(words: list[str]) -> None:
    if words[:1] == ["agent"]:
        from capbit.agent_command import read_arguments, run_agent

        if (arguments := read_arguments(words[1:])) is not None:
            run_agent(**arguments)
            return
    from capbit.cli import app

    app(prog_name="capbit")


if __name__ == "__main__":
    main()
