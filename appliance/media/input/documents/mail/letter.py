"""What a mail says, in whichever form it was saved."""

from appliance.errors import InvalidRequest
from appliance.media.input.contents import Contents

MAX_MAIL_BYTES = 100 << 20
SEALED = "It is encrypted or sealed, so its text was left out. Open it and save it as PDF."


def require_mail_size(data: bytes) -> None:
    if len(data) > MAX_MAIL_BYTES:
        raise InvalidRequest(
            f"The mail is over {MAX_MAIL_BYTES >> 20} MB. Send its attachments by themselves."
        )


def letter(headers: dict[str, str], bodies: list[Contents]) -> Contents:
    head = "\n".join(f"{name}: {' '.join(value.split())}" for name, value in headers.items() if value.strip())
    texts = ["".join(part for part in body.parts if isinstance(part, str)).strip() for body in bodies]
    warnings = [warning for body in bodies for warning in body.warnings]
    return Contents(["\n\n".join(filter(None, [head, *texts])).replace("\r\n", "\n")], warnings)
