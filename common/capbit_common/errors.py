"""The errors that reach a user. Each message names the cause and the fix."""


class CapbitError(Exception):
    """Anything that capbit can explain without a traceback."""


class ConfigError(CapbitError):
    """A wrong file or argument, with every problem found in it."""

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        return "\n".join(self.problems)


class BrokerError(CapbitError):
    """The broker cannot be reached, refuses us, or nobody answers behind it."""
