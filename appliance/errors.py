"""Failures that a person can act on. Each message is one line that names the cause."""


class ApplianceError(Exception):
    """Shown as it is: one line in a terminal, or an error body over HTTP."""

    def __init__(
        self,
        message: str,
        *,
        param: str | None = None,
        retry_after: int | None = None,
        details: object = None,
    ) -> None:
        super().__init__(message)
        self.details = details
        self.param = param
        self.retry_after = retry_after


class InvalidRequest(ApplianceError):
    pass


class ContextExceeded(InvalidRequest):
    pass


class TooLarge(ApplianceError):
    pass


class Unauthenticated(ApplianceError):
    pass


class Forbidden(ApplianceError):
    pass


class NotFound(ApplianceError):
    pass


class ModelNotFound(NotFound):
    pass


class Conflict(ApplianceError):
    pass


class OverBudget(ApplianceError):
    pass


class MissingMedia(InvalidRequest):
    pass


class RateLimited(ApplianceError):
    pass


class Cancelled(ApplianceError):
    pass


class Unavailable(ApplianceError):
    """The request is fine, but cannot be served now."""


class WorkerFailed(ApplianceError):
    """A media job crashed or gave up. Nothing else is affected."""
