"""Reads a document of any kind. This runs in a child process, since one can take any amount of time."""

from appliance.media.input import signatures
from appliance.media.input.contents import Contents, require_length


def read_document(data: bytes, max_pictures: int = 0) -> Contents:
    """Each kind's library is imported only for a file of that kind."""
    if signatures.is_pdf(data):
        from appliance.media.input.documents.pdf import read_pdf

        contents = read_pdf(data, max_pictures)
    elif signatures.may_be_office_file(data):
        from appliance.media.input.documents.office import read_office_file

        contents = read_office_file(data, max_pictures)
    else:
        from appliance.media.input.documents.plain_text import read_text
        from appliance.media.input.documents.web_pages import as_markdown, is_web_page

        text, warnings = read_text(data)
        contents = as_markdown(text) if is_web_page(text) else Contents([text])
        contents.warnings += warnings
    require_length(sum(len(part) for part in contents.parts if isinstance(part, str)))
    return contents
