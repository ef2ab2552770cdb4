"""A client of the Wyoming protocol, on its own package."""

import socket

from wyoming.audio import AudioChunk, AudioStart, AudioStop
from wyoming.event import read_event, write_event

from appliance.media.input.audio_video import read_sound


def pcm_of(file, rate=16000):
    return (read_sound(file, rate, 600) * 32767).astype("<i2").tobytes()


def sound_events(pcm, rate=16000):
    chunks = (AudioChunk(rate, 2, 1, pcm[start : start + 2048]) for start in range(0, len(pcm), 2048))
    return [AudioStart(rate, 2, 1), *chunks, AudioStop()]


class WyomingClient:
    def __init__(self, port):
        self.socket = socket.create_connection(("127.0.0.1", port), timeout=120)
        self._file = self.socket.makefile("rwb")

    def send(self, *messages):
        for message in messages:
            write_event(message.event(), self._file)

    def read(self):
        return read_event(self._file)

    def until(self, kind):
        """The events up to the first of this kind."""
        events = [self.read()]
        while events[-1].type != kind:
            assert events[-1].type != "error", events[-1]
            events.append(self.read())
        return events

    def error(self):
        """Its text. The connection must end after it."""
        text = self.until("error")[-1].data["text"]
        assert self.read() is None
        return text

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._file.close()
        self.socket.close()
