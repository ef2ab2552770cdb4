from appliance.media.input.documents.any_document import read_document
from tests.support.inputs.documents import text_of

BOOKINGS = [["Day", "Room", "Fee"], ["Monday", "Hall", "40"], ["Tuesday", "", "55"]]
TUESDAY = "| Tuesday | Hall (merged) | 55 |"


def lines(data):
    return [line for line in text_of(read_document(data)).splitlines() if line and "| ---" not in line]


def warnings(data):
    return " ".join(read_document(data).warnings)
