"""The errors that the solver raises on purpose."""


class ProblemError(ValueError):
    """A problem and its options don't fit together. `field` is the path of the one to change."""

    def __init__(self, message: str, field: tuple[str | int, ...] = ()) -> None:
        super().__init__(message)
        self.field = field


class BlackBoxError(RuntimeError):
    """A black box can't be used at all: it doesn't load, or no worker can ever run it."""
