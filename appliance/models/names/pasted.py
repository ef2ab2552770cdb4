"""Models' names as people paste them: in quotes, as an address on the hub, or inside a command."""

import os
import re
import shlex
from dataclasses import dataclass, replace
from pathlib import Path
from urllib.parse import parse_qs, unquote
from urllib.request import url2pathname

from appliance.errors import InvalidRequest
from appliance.models.config import REPOSITORY

MAX_LENGTH = 4000
USUAL_QUANTIZATION = "Q4_K_M"

# Explorer puts one before a path.
_INVISIBLE = re.compile("[\u200b-\u200f\u202a-\u202e\u2060\ufeff]")
_WRAPPED = re.compile(
    r"(?:& )?[\"'`\u201c\u201e\u2018<]+(?P<quoted>[^\"`]*?)[\"'`\u201d\u201c\u2019>]+[.,]?"
    r"|\[[^\]]*\]\((?P<link>\S+)\)"
)
_HUB = re.compile(
    r"(?i)(?:(?:https?://)?(?:www\.)?(?:huggingface\.co|hf\.co|hf-mirror\.com)/|hf:(?://)?|git@hf\.co:)(?:models/)?"
)
_PLACE = re.compile(rf"(?P<repo>{REPOSITORY})(?:[:@](?P<tag>[^:]+))?(?P<rest>/.*?)?(?i::latest)?")
_OLLAMAS_SITE = re.compile(r"(?i)^(?:https?://)?(?:www\.)?ollama\.com/(?:library/)?")
_VERBS = {"run", "pull", "get", "serve", "download", "clone", "add"}
_VALUE_FLAGS = {"-hf", "-hfr", "--hf-repo", "-m", "--model", "-mu", "--model-url"}


@dataclass(frozen=True)
class HubName:
    repo: str
    file: str | None = None
    quantization: str | None = None
    revision: str = "main"
    has_host: bool = False  # without one, OWNER/NAME may be a name in Ollama's library

    def require_main(self) -> None:
        if self.revision != "main":
            raise InvalidRequest(
                f"This names the revision {self.revision:.40} of {self.repo}, and only `main` is downloaded. "
                "Use the address on `main`, or download the file yourself and add it."
            )


def _unwrapped(text: str) -> str:
    text = "\n".join(_INVISIBLE.sub("", text[:MAX_LENGTH]).strip().splitlines())
    wrapped = _WRAPPED.fullmatch(text)
    return (wrapped["quoted"] or wrapped["link"] or "").strip() if wrapped else text


def _words(command: str) -> list[str]:
    """Without comments, and with a Windows path's backslashes."""
    lexer = shlex.shlex(re.sub(r"(?m)^\s*(#|```).*|[\\^`]$", " ", command), posix=True)
    lexer.whitespace_split, lexer.escape, lexer.commenters = True, "", ""
    try:
        words = [*lexer]
    except ValueError:  # a quote is left open
        words = command.split()
    return [part for word in words for part in (word.split("=", 1) if word.startswith("--") else [word])]


def _after(words: list[str], leads: set[str]) -> str | None:
    following = (words[at + 1 :] for at, word in enumerate(words) if word in leads)
    return next((word for rest in following for word in rest if not word.startswith("-")), None)


def bare_name(text: str) -> str:
    """What the text names, without the quotes or the command around it."""
    text = _unwrapped(text)
    if called := re.search(r"repo_id\s*=\s*[\"']([^\"']+)", text):  # as the hub's snippets in Python have it
        file = re.search(r"filename\s*=\s*[\"']([^\"']+)", text)
        return _with_file(called[1], file[1] if file else None)
    if len(words := _words(text)) > 1:
        address = next((word for word in words if _HUB.match(word)), None)
        if name := _after(words, _VALUE_FLAGS) or address or _after(words, _VERBS):
            listed = next(
                (word for word in words[words.index(name) + 1 :][:1] if word.endswith(".gguf")), None
            )
            text = _with_file(name, _after(words, {"-hff", "--hf-file", "--include"}) or listed)
    return _OLLAMAS_SITE.sub("", text)


def _with_file(repo: str, file: str | None) -> str:
    if file and "*" in file:  # a pattern, such as *Q4_K_M*.gguf
        tag = re.sub(r"\.gguf$", "", file).strip("*/-_.")
        return f"{repo}:{tag}" if tag else repo
    return f"{repo}/{file}" if file else repo


def local_path(text: str) -> Path | None:
    """The file or folder that it names, if there is one."""
    for name in dict.fromkeys([text, _unwrapped(text), bare_name(text)]):
        if name.lower().startswith("file:"):
            name = url2pathname(re.sub(r"(?i)^file:(//(localhost)?(?=/))?", "", name))
        expanded = os.path.expandvars(re.sub(r"(?i)\$env:(\w+)", r"${\1}", name))
        for spelling in filter(None, [name, expanded, name.replace("\\ ", " ")]):
            if os.path.exists(path := os.path.expanduser(spelling)):  # noqa: PTH110, PTH111 (these never raise)
                return Path(path).absolute()
    return None


def hub_name(text: str) -> HubName | None:
    name = bare_name(text).rstrip(".,;")
    if (mirror := os.environ.get("HF_ENDPOINT", "").rstrip("/")) and name.startswith(f"{mirror}/"):
        name = f"hf.co{name.removeprefix(mirror)}"
    address, _, query = name.partition("#")[0].partition("?")
    host = _HUB.match(address)
    place = _PLACE.fullmatch(unquote(address[host.end() if host else 0 :]))
    if not place or (host and place["repo"].split("/")[0] in ("datasets", "spaces", "collections")):
        return None
    named = HubName(place["repo"].removesuffix(".git"), has_host=bool(host))
    parts = [*filter(None, f"{place['tag'] or ''}{place['rest'] or ''}".split("/"))]
    if len(parts) > 1 and parts[0] in ("resolve", "blob", "raw", "tree"):
        named, parts = replace(named, revision=parts[1]), parts[2:]
    elif not (place["tag"] or "/".join(parts).lower().endswith(".gguf")):
        if parts and not host:
            return None
        parts = []  # another page of the repository, such as its discussions
    path = parse_qs(query).get("show_file_info", ["/".join(parts)])[0]
    if path.lower().endswith(".gguf"):
        return replace(named, file=path)
    # A tag is a quantization, or `latest` for the usual one. Large models have a folder for each.
    tag = path.rpartition("/")[2]
    is_none = tag.lower() in ("", "latest") or ("." in tag and not place["tag"])
    return named if is_none else replace(named, quantization=tag)


def has_quantization(file_id: str, quantization: str) -> bool:
    return bool(re.search(rf"(^|[-._]){re.escape(quantization.lower())}$", file_id))
