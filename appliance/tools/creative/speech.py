"""The tool that speaks."""

import asyncio

from appliance.media.speech.formats import Format, encode
from appliance.media.speech.speaker import checked_sentences
from appliance.media.speech.voices import choose_voice
from appliance.tools.creative.declaring import creative
from appliance.tools.fields import between, record, text
from appliance.tools.tool import Arguments, Outcome
from appliance.tools.tool_context import ToolContext


@creative(
    "Read a text aloud, as a sound file.",
    record(
        {"text": text("The words to say.")},
        language=text("Its code, such as fr."),
        voice=text("Only if the user names one."),
        speed=between(0.25, 4),
    ),
    cost_class="compose.standard",
    makes="audio",
    needs=(("speech",),),
    only_here=True,
)
async def speak(arguments: Arguments, context: ToolContext) -> Outcome:
    get = arguments.get
    voice = await asyncio.to_thread(choose_voice, context.choice, get("model"), get("voice"), get("language"))
    sentences = await asyncio.to_thread(checked_sentences, voice, arguments["text"])
    await context.lease.aclose()
    pieces, say = [], context.speaker.reading(voice, get("speed", 1))
    for sentence in sentences:
        pieces.append(await say(sentence))
        context.progress(len(pieces) / len(sentences))
    form: Format = arguments["outputFormat"] if get("outputFormat") in ("flac", "wav") else "mp3"
    sound = await asyncio.to_thread(encode, b"".join(pieces), form)
    asset = await context.media.jobs.keep(context.media.owner, sound)
    return Outcome("Done.", {"model_id": voice.entry.id, "metadata": {"voice": voice.id}}, [asset])
