"""MiniCPM5: XML, with the names as attributes."""

from appliance.chat.formats.literals import Notation
from appliance.chat.formats.reply_format import ReplyFormat
from appliance.chat.formats.tagged import TaggedArguments


class MiniCpm(ReplyFormat):
    name = "minicpm"
    signature = r'<function name="probe">\s*<param name='
    tags = ("<function", "</function>", "<param", "</param>")
    opener = '<function name="'
    header = 'NAME">'
    arguments = TaggedArguments(
        '<param name="', '">', "</param>", ("</function>",), cdata=True, notation=Notation()
    )
    repeats_opener = True
    example = '<function name="NAME"><param name="KEY">VALUE</param></function>'
