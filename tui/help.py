"""The help page."""

from textual.content import Content
from textual.widgets import Static

from tui.widgets.dialogs import Page

_KEYS = {
    "Everywhere": {
        "F2 to F6, F10": "Chat, Monitor, Models, Keys, Runs, Tools",
        "F7 F12": "Share with a phone, or stop; the settings",
        "F9": "Game mode: free the GPU, or take it back",
        "Ctrl+P": "Every command, by name",
        "Ctrl+T": "Light or dark",
        "Ctrl+Q": "Quit",
    },
    "Chat": {
        "Enter": "Send",
        "Ctrl+J": "A new line",
        "Esc": "Stop the reply, or leave an edit",
        "Ctrl+R": "Regenerate the last reply",
        "Up": "In an empty box: edit your last message",
        "Ctrl+L": "Attach an image, sound, video, PDF or text",
        "Ctrl+G": "Copy the last reply",
        "Ctrl+N Ctrl+O": "A new chat; search and open saved ones",
        "Ctrl+S": "Model, preset and system prompt",
        "PgUp PgDn": "Scroll",
    },
}


def help_page() -> Page:
    lines = []
    for heading, keys in _KEYS.items():
        lines.append(Content.styled(heading, "bold $text-accent"))
        lines += [
            Content.assemble((f"  {key:<15}", "$text-primary"), meaning) for key, meaning in keys.items()
        ]
    return Page("Help", Static(Content("\n").join(lines)))
