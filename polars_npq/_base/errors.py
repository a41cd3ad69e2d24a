"""The package's warning and its private errors."""


class NpqWarning(UserWarning):
    """A result is null or doubtful, for the reason in the message."""


class OverBudgetError(MemoryError):
    """Work does not fit the memory limit. The engine retries with fewer groups."""


class GroupError(ValueError):
    """One group's rows contradict the call. The engine adds that group's keys."""

    def __init__(self, message: str, group: int = 0) -> None:
        super().__init__(message)
        self.group = group


def source_changed() -> RuntimeError:
    """Return the error for a LazyFrame that gave other rows on a later pass."""
    return RuntimeError(
        "the source changed between passes over it, as a rewritten file or an unseeded "
        "sample does; write it once with sink_parquet and scan that, or collect it first"
    )


class RoundedDifferentlyError(RuntimeError):
    """A source's floats differ between passes, but only in their last digits."""
