"""Ties the chat together: sending, editing, settings and saved chats."""

import asyncio
import itertools
import time
from pathlib import Path
from typing import ClassVar

from textual import on
from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.widgets import Input, Select, TextArea

from tui.chat.attachments import Attached, attach
from tui.chat.browser import Browser
from tui.chat.composer import Composer
from tui.chat.conversation import PRESETS, Conversation, Message
from tui.chat.message_list import Transcript
from tui.chat.messages import Heading
from tui.chat.reply import Reply
from tui.chat.saver import Saver
from tui.client import ApiError, Client, Json
from tui.widgets.approval import ApprovalDialog
from tui.widgets.dialogs import Choice, Field, Form
from tui.widgets.pane import Pane
from tui.widgets.text import clean, plain
from tui.wire import ModelCard, ModelList

DRAW_SECONDS = 0.1
SAVE_SECONDS = 1.0


class ChatPane(Pane):
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("escape", "stop", "Stop", id="chat.stop"),
        Binding("ctrl+n", "new", "New", id="chat.new"),
        Binding("ctrl+o", "browse", "Open", id="chat.open"),
        Binding("ctrl+s", "settings", "Model", id="chat.settings"),
        Binding("ctrl+r", "regenerate", "Redo", id="chat.regenerate"),
        Binding("ctrl+l", "attach", "Attach", show=False, id="chat.attach"),
        Binding("ctrl+g", "copy", "Copy", show=False, id="chat.copy"),
        Binding("pageup", "page(-1)", show=False, priority=True),
        Binding("pagedown", "page(1)", show=False, priority=True),
    ]

    def __init__(self, client: Client) -> None:
        super().__init__(client, id="chat-pane")
        self.conversation = Conversation()
        self.saver = Saver(client)
        self.busy = False
        self._transcript = Transcript(client)
        self._composer = Composer()
        self._models: dict[str, ModelCard] = {}  # the default first
        self._reply: Reply | None = None
        self._receiving: asyncio.Task[None] | None = None
        self._editing: Message | None = None
        self._files: list[Attached] = []  # for the next message
        self._warned: set[str] = set()  # the server repeats itself with every turn

    def compose(self) -> ComposeResult:
        yield from (self._transcript, self._composer)

    def opened(self) -> None:
        self._composer.focus()

    async def refresh_models(self) -> None:
        cards = (await self.client.get("/v1/models", ModelList)).data
        self._models = {card.id: card for card in cards}
        self._transcript.greet(demo=any("starter" in card.aliases for card in cards[:1]))
        self._label()

    def _label(self) -> None:
        conversation, reply, composer = self.conversation, self._reply, self._composer
        model = (reply and reply.model) or conversation.model or next(iter(self._models), "no model")
        preset = "" if conversation.preset == "general" else f" · {conversation.preset}"
        editing = f"Editing: Enter resends, Esc {'takes the files off' if self._files else 'cancels'}"
        composer.border_title = plain(editing if self._editing else model + preset)
        figures = [f"+ {file.name}" for file in self._files]
        if reply and reply.tokens_per_second:
            figures.append(f"{reply.tokens_per_second:.1f} tokens/s")
        if reply and reply.context_used and model in self._models:
            figures.append(f"context {reply.context_used:,} of {self._models[model].context_length or 0:,}")
        if conversation.left_out:
            figures.append(f"{conversation.left_out} left out")
        composer.border_subtitle = plain(" · ".join(figures))
        self.refresh_bindings()

    def check_action(self, action: str, parameters: tuple[object, ...]) -> bool:
        if action == "stop":
            return self.busy or self._editing is not None or bool(self._files)
        return action in ("copy", "page") or not self.busy

    @on(Composer.Sent)
    def _send(self) -> None:
        if self.busy:
            self.tell("Wait for the reply, or stop it with Esc.")
        elif (text := self._composer.text.strip()) or self._files:
            if self._editing:
                self.conversation.cut_at(self._editing, self._files)
            if self._files:
                self._warned.clear()
            self._editing = None
            self.conversation.say(text, self._files)
            self._files = []
            self._composer.clear()
            self._start_answer()

    def _start_answer(self) -> None:
        async def answer() -> None:
            try:
                await self._answer()
            finally:
                self.busy = False
                self._label()

        self.busy = True
        self.attempt(answer())

    async def _answer(self) -> None:
        conversation, agreed = self.conversation, False
        left_out = conversation.left_out
        while error := await self._generate():
            if error.code != "context_length_exceeded":
                conversation.left_out = left_out
                if await self._without_refused_file(error):
                    continue
                return
            conversation.messages.pop()
            start = conversation.later_start()
            options = (
                {"trim": "Leave out the oldest", "new": "Start a new chat"} if start else {"edit": "Edit it"}
            )
            question = Choice(
                "This no longer fits" if start else "This message is too long", str(error), **options
            )
            choice = "trim" if agreed and start else await self.app.push_screen_wait(question)
            if choice == "trim" and start:
                conversation.left_out, agreed = start, True
                continue
            conversation.left_out = left_out  # hiding them was for nothing
            await self._take_back()
            if choice == "new":
                await self._open(self._fresh())
            return

    async def _take_back(self) -> None:
        """The last question returns to the composer, before whatever has been typed since."""
        asked = self.conversation.messages.pop()
        self._composer.text = "\n".join(filter(None, [asked.content, self._composer.text]))
        self._composer.move_cursor(self._composer.document.end)
        self._files = asked.files
        await self.saver.save(self.conversation)
        await self._open(self.conversation)

    async def _without_refused_file(self, error: ApiError) -> bool:
        """It would be refused again with every later message. Returns whether to ask again."""
        conversation = self.conversation
        asked = conversation.last("user")
        if found := conversation.file_at(error.param):
            message, file = found
            message.files.remove(file)
            self.tell(
                f"{file.name} was taken off. {str(error).removeprefix(f'Invalid {error.param}: ')}",
                error=True,
            )
        elif error.status == 413 and asked and asked.files:
            message = asked
            self.tell(f"{error} Esc takes the files off.", error=True)
        else:
            return False
        conversation.messages.pop()
        if message is asked:
            await self._take_back()
        return message is not asked

    async def _generate(self) -> ApiError | None:
        conversation = self.conversation
        request = await asyncio.to_thread(conversation.request)
        conversation.messages.append(message := Message("assistant"))
        await self._transcript.show(conversation)
        problem = await self._receive(message, request)
        while not problem and self._reply and (asked := self._reply.approval_request):
            if not (answer := await self.app.push_screen_wait(ApprovalDialog(asked))):
                break
            await self._receive(message, request | {"tool_approval": answer})  # a failure is in its note
        return problem

    async def _receive(self, message: Message, request: Json) -> ApiError | None:
        conversation, self._reply = self.conversation, Reply(message)
        self._receiving = receiving = asyncio.create_task(self._reply.receive(self.client, request))
        next_save, problem = 0.0, None
        try:
            while not receiving.done():
                if time.monotonic() >= next_save:
                    next_save = time.monotonic() + SAVE_SECONDS
                    self.attempt(self.saver.save(conversation))
                await self._transcript.follow(message, live=True, doing=self._reply.doing)
                self._label()
                await asyncio.wait([receiving], timeout=DRAW_SECONDS)
        finally:
            receiving.cancel()
        if receiving.cancelled():
            message.note, self._reply.approval_request = "Stopped.", None
        elif isinstance(error := receiving.exception(), ApiError):
            message.note, problem = f"{error} Ctrl+R tries again.", error
        elif error:
            raise error
        warnings = [warning for warning in self._reply.warnings if warning not in self._warned]
        self._warned.update(warnings)
        message.note = "\n".join(filter(None, [*warnings, message.note]))
        await self._transcript.follow(message, live=False)
        await self.saver.save(conversation)
        return problem

    def action_stop(self) -> None:
        if self.busy and self._receiving:
            self._receiving.cancel()
            return
        if self._files:
            self._files = []
        elif self._editing:
            self._composer.clear()
            self._editing = None
        self._label()

    def action_attach(self) -> None:
        async def choose() -> None:
            typed = Input(placeholder="Type its path, or drop it here", id="path", compact=True)
            if values := await self.app.push_screen_wait(Form("Attach a file", "Attach", {"File": typed})):
                try:
                    self._files += await asyncio.to_thread(attach, values["path"])
                except OSError as error:
                    self.tell(f"Cannot attach {values['path']}: {error.strerror}.", error=True)
                self._label()

        self.attempt(choose())

    @on(Heading.Chosen)
    def _chosen(self, event: Heading.Chosen) -> None:
        {"copy": self.action_copy, "edit": self.action_edit, "regenerate": self.action_regenerate}[
            event.action
        ](event.message)

    @on(Composer.Recalled)
    def _recall(self) -> None:
        self.action_edit()

    def action_edit(self, message: Message | None = None) -> None:
        if not self.busy and (message := message or self.conversation.last("user")):
            self._editing, self._files = message, list(message.files)
            self._composer.text = message.content
            self._composer.move_cursor(self._composer.document.end)
            self._composer.focus()
            self._label()

    def action_regenerate(self, message: Message | None = None) -> None:
        if not self.busy and (message := message or self.conversation.last("assistant")):
            self._editing = None
            self.conversation.cut_at(message)
            self._warned.clear()
            self._start_answer()

    def action_copy(self, message: Message | None = None) -> None:
        if message := message or self.conversation.last("assistant"):
            self.app.copy_to_clipboard(clean(message.content))
            self.tell("Copied.")

    def action_page(self, step: int) -> None:
        (self._transcript.scroll_page_down if step > 0 else self._transcript.scroll_page_up)()

    def _fresh(self) -> Conversation:
        old = self.conversation
        return Conversation(model=old.model, system=old.system, preset=old.preset)

    async def _open(self, conversation: Conversation) -> None:
        self.conversation, self._reply, self._editing = conversation, None, None
        self._warned.clear()
        await self._transcript.show(conversation)
        self._label()

    async def action_new(self) -> None:
        await self._open(self._fresh())

    def action_browse(self) -> None:
        async def browse() -> None:
            if chosen := await self.app.push_screen_wait(Browser(self.client)):
                await self._open(await self.saver.load(chosen))

        self.attempt(browse())

    def action_settings(self) -> None:
        self.attempt(self._settings())

    async def _settings(self) -> None:
        await self.refresh_models()
        conversation = self.conversation
        models = [(plain("The server's default"), ""), *((plain(name), name) for name in self._models)]
        model = conversation.model if conversation.model in self._models else ""
        presets = [(label, name) for name, (label, *_) in PRESETS.items()]
        preset = conversation.preset if conversation.preset in PRESETS else "general"
        fields: dict[str, Field] = {
            "Model": Select(models, value=model or "", allow_blank=False, id="model", compact=True),
            "Preset": Select(presets, value=preset, allow_blank=False, id="preset", compact=True),
            "System prompt": TextArea(
                conversation.system, id="system", compact=True, highlight_cursor_line=False
            ),
        }
        if values := await self.app.push_screen_wait(Form("This chat", "Save", fields)):
            conversation.model, conversation.preset = values["model"] or None, values["preset"]
            conversation.system = values["system"]
            await self._open(conversation)
            await self.saver.save(conversation)

    def action_export(self, suffix: str) -> None:
        conversation = self.conversation
        names = (f"{conversation.file_stem()}{f'-{n}' if n > 1 else ''}.{suffix}" for n in itertools.count(1))
        path = next(path for name in names if not (path := Path(name).absolute()).exists())
        try:
            path.write_text(
                conversation.as_json() if suffix == "json" else conversation.as_markdown(), "utf-8"
            )
        except OSError as error:
            self.tell(f"Cannot write {path}: {error.strerror}.", error=True)
        else:
            self.tell(f"Saved as {path}")
