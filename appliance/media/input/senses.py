"""Which attachments a model can take, and which of the others refuse the request."""

from appliance.chat.conversation import MARKER, Attachment, Conversation
from appliance.errors import InvalidRequest
from appliance.media.choice import ModelChoice
from appliance.media.input.ocr import networks
from appliance.models.entry import ModelEntry

MAX_IMAGES = 1024  # against a flood of tiny ones; usually the context is full long before
MAX_OTHERS = 64


def require_few(attachments: tuple[Attachment, ...]) -> None:
    images = sum(attachment.medium == "image" for attachment in attachments)
    if images > MAX_IMAGES or len(attachments) - images > MAX_OTHERS:
        problem = f"A request may hold {MAX_IMAGES} images, and {MAX_OTHERS} attachments of other kinds."
        raise InvalidRequest(problem, param="messages")


def in_history(conversation: Conversation) -> set[str]:
    """Markers in tools' results and answered messages. Clients resend those: a refusal would end a chat."""
    messages = conversation.messages
    answered = max((i for i, said in enumerate(messages[:-1]) if said.role == "assistant"), default=0)
    return {
        marker
        for index, said in enumerate(messages)
        if index < answered or said.role == "tool"
        for marker in MARKER.findall(said.text)
    }


def lacking(attachment: Attachment, entry: ModelEntry, choice: ModelChoice) -> str | None:
    """The sense that it needs and the model does not have, if nothing can stand in for it."""
    sense = "image" if attachment.medium == "video" else attachment.medium
    if sense == "file" or sense in entry.senses or (sense == "audio" and choice.transcriber()):
        return None
    return None if attachment.medium == "image" and networks.is_installed() else sense


def needs_ocr(attachment: Attachment, entry: ModelEntry) -> bool:
    return attachment.medium == "image" and "image" not in entry.senses


def refusal(attachment: Attachment, entry: ModelEntry, choice: ModelChoice, sense: str) -> InvalidRequest:
    problem = f"{entry.id} cannot take {attachment.medium}, as in {attachment.place}."
    return InvalidRequest(f"{problem} {choice.advice(sense)}", param=attachment.place)


def require_sense(attachment: Attachment, entry: ModelEntry, choice: ModelChoice) -> None:
    if sense := lacking(attachment, entry, choice):
        raise refusal(attachment, entry, choice, sense)


def require_senses(conversation: Conversation, entry: ModelEntry, choice: ModelChoice) -> None:
    """Refuse what the model cannot take, before it is loaded."""
    require_few(conversation.attachments)
    earlier = in_history(conversation)
    firsts = {each.medium: each for each in conversation.attachments[::-1] if each.marker not in earlier}
    for attachment in firsts.values():
        require_sense(attachment, entry, choice)
