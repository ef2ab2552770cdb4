"""Failures that a person can act on. Each message is one line that names the cause."""


class ApplianceError(Exception):
    """Shown as it is: one line in a terminal, or an error body over HTTP."""

    code = "ApplianceError"  # replay records store it, so it stays when a class is renamed

    def __init_subclass__(cls, code: str) -> None:
        cls.code = code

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


class InvalidRequest(ApplianceError, code="InvalidRequest"):
    pass


class ContextExceeded(InvalidRequest, code="ContextExceeded"):
    pass


class TooLarge(ApplianceError, code="TooLarge"):
    pass


class Unauthenticated(ApplianceError, code="Unauthenticated"):
    pass


class GuestExpired(Unauthenticated, code="GuestExpired"):
    """Its device should keep the key, which pairing again renews."""


class Forbidden(ApplianceError, code="Forbidden"):
    pass


class HttpsRequired(Forbidden, code="HttpsRequired"):
    """Its device should keep the key, which is good over HTTPS."""


class NotFound(ApplianceError, code="NotFound"):
    pass


class ModelNotFound(NotFound, code="ModelNotFound"):
    pass


class Conflict(ApplianceError, code="Conflict"):
    pass


class OverBudget(ApplianceError, code="OverBudget"):
    pass


class MissingMedia(InvalidRequest, code="MissingMedia"):
    pass


class RateLimited(ApplianceError, code="RateLimited"):
    pass


class Cancelled(ApplianceError, code="Cancelled"):
    pass


class Unavailable(ApplianceError, code="Unavailable"):
    """The request is fine, but cannot be served now."""


class InvalidOutput(ApplianceError, code="InvalidOutput"):
    """The model did not manage to follow a schema."""


class WorkerFailed(ApplianceError, code="WorkerFailed"):
    """A media job crashed or gave up. Nothing else is affected."""


def invalid(place: str, problem: str) -> InvalidRequest:
    return InvalidRequest(f"Invalid {place}: {problem}", param=place)
