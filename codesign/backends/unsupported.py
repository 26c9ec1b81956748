"""How a backend declines a job."""


class Unsupported(Exception):
    """Raised when a backend cannot do a job rightly, so that the next takes over. The message says why."""


def reason_for(error: BaseException) -> str:
    """Say in one line why a backend failed. Users' code may have wrapped the backend's own reason in other errors."""
    cause: BaseException | None = error
    while cause is not None:
        if isinstance(cause, Unsupported):
            return str(cause)
        cause = cause.__cause__ or cause.__context__
    first_line = (str(error).strip().splitlines() or [""])[0]
    return f"{type(error).__name__}: {first_line[:200].rstrip('.')}"
