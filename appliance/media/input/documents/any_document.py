"""Reads a document of any kind. This runs in a child process, since one can take any amount of time."""

from appliance.errors import InvalidRequest
from appliance.media.input import signatures
from appliance.media.input.contents import OCR_SIDE, PAGE_SIDE, Contents, require_length
from appliance.media.input.documents.attached_files import Unpacker


def read_document(data: bytes, max_pictures: int = 0, for_ocr: bool = False) -> Contents:
    def read_attached(file: bytes) -> Contents:
        if signatures.picture_type(file):
            from appliance.media.input.picture_sequences import read_pictures

            return read_pictures(file, OCR_SIDE if for_ocr else PAGE_SIDE, max_pictures, grey=for_ocr)
        if b"\0" in file and signatures.may_be_recording(file):
            raise InvalidRequest("Sound and video are read only when they are sent by themselves.")
        return _read(file, max_pictures, for_ocr)

    return Unpacker(read_attached, max_pictures).unpack(_read(data, max_pictures, for_ocr))


def _read(data: bytes, max_pictures: int, for_ocr: bool) -> Contents:
    """Each kind's library is imported only for a file of that kind."""
    if signatures.is_pdf(data):
        from appliance.media.input.documents.pdf.pages import read_pdf

        contents = read_pdf(data, max_pictures, for_ocr)
    elif signatures.may_be_office_file(data):
        from appliance.media.input.documents.mail.outlook import is_outlook_item, read_outlook_item
        from appliance.media.input.documents.office.any_office_file import read_office_file

        contents = read_outlook_item(data) if is_outlook_item(data) else read_office_file(data, max_pictures)
    elif signatures.is_winmail(data):
        from appliance.media.input.documents.mail.winmail import read_winmail

        contents = read_winmail(data)
    elif signatures.is_mail(data):
        from appliance.media.input.documents.mail.mime import read_mail

        contents = read_mail(data)
    else:
        from appliance.media.input.documents.web_pages import read_page_or_text

        contents = read_page_or_text(data)
    require_length(contents.characters)
    return contents
