"""Where the user types."""

from textual import events
from textual.message import Message
from textual.widgets import TextArea


class Composer(TextArea):
    class Sent(Message):
        pass

    class Recalled(Message):
        """Up, with nothing typed."""

    def __init__(self) -> None:
        super().__init__(
            placeholder="Type a message. Enter sends; Ctrl+J starts a new line.", highlight_cursor_line=False
        )
        self.cursor_blink = False  # a blink redraws, which takes CPU from the model

    def on_key(self, event: events.Key) -> None:
        if event.key == "enter":
            self.post_message(self.Sent())
        elif event.key in ("ctrl+j", "shift+enter", "alt+enter"):
            self.insert("\n")
        elif event.key == "up" and not self.text:
            self.post_message(self.Recalled())
        else:
            return
        event.prevent_default()
        event.stop()
