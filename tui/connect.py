"""Settings to paste into other programs."""

from textual import on
from textual.app import ComposeResult
from textual.content import Content
from textual.widgets import Button, Static, TabbedContent, TabPane

from tui.client import Json
from tui.dialogs import Dialog
from tui.text import clean, plain


def base_url(status: Json) -> str:
    return f"{(status['lan_urls'] or [status['url']])[0]}/v1"


def reach(status: Json) -> str:
    if status["lan_urls"]:
        return "On your network: " + ", ".join(f"{url}/v1" for url in status["lan_urls"])
    address = f" It will then be at {status['lan_addresses'][0]}." if status["lan_addresses"] else ""
    advice = 'For your network, put host = "0.0.0.0" in settings.toml and restart.'
    return f"Only this machine can reach {base_url(status)}.\n{advice}{address}"


def _recipes(url: str, key: str, model: str) -> dict[str, str]:
    fields = f"URL      {url}\nAPI key  {key}\nModel    {model}"
    return {
        "Home Assistant": f"Settings > Devices & services > Add integration > llama.cpp\n\n{fields}",
        "Open WebUI": f"Admin Panel > Settings > Connections > OpenAI API > Add\n\n{fields}",
        "Python": (
            f'from openai import OpenAI\nkey = "{key}"\nclient = OpenAI(base_url="{url}", api_key=key)\n'
            f'client.chat.completions.create(model="{model}", messages=[\n'
            '    {"role": "user", "content": "Hello!"}])'
        ),
        "Environment": f"OPENAI_BASE_URL={url}\nOPENAI_API_KEY={key}",
    }


class Connect(Dialog[None]):
    def __init__(self, status: Json, key: str | None = None) -> None:
        copy_key = {"key": "Copy the key"} if key else {}
        super().__init__("Connect a program", **copy_key, settings="Copy these settings", cancel="Close")
        self._key = key
        self._recipes = _recipes(base_url(status), key or "YOUR_KEY", status["default_model"])
        self.add_class("wide")

    def content(self) -> ComposeResult:
        if self._key:
            yield Static(Content.styled("Copy the key now. It cannot be shown again.", "$text-warning"))
        with TabbedContent():
            for name, text in self._recipes.items():
                yield TabPane(name, Static(plain(text)), name=name)

    @on(Button.Pressed, "#key, #settings")
    def _copy(self, event: Button.Pressed) -> None:
        pane = self.query_one(TabbedContent).active_pane
        settings = self._recipes[pane.name] if pane and pane.name else ""
        self.app.copy_to_clipboard(clean(self._key if self._key and event.button.id == "key" else settings))
        self.notify("Copied.")
