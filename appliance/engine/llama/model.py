"""A model's weights and vocabulary."""

import ctypes
import threading
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import llama_cpp

from appliance.engine.llama.drivers.device import Device, cpu_buffer_type
from appliance.engine.llama.runtime import first_cause, native_errors, native_path
from appliance.errors import ApplianceError, Unavailable
from appliance.models.config import Adapter, LoadMode

_CONTROL = llama_cpp.LLAMA_TOKEN_ATTR_CONTROL | llama_cpp.LLAMA_TOKEN_ATTR_UNKNOWN
_SPECIAL = _CONTROL | llama_cpp.LLAMA_TOKEN_ATTR_USER_DEFINED


@dataclass(frozen=True, slots=True)
class SpecialToken:
    """A token that is matched by its spelling, before the rest of a text is split."""

    id: int
    control: bool  # otherwise llama.cpp matches it even in plain text
    strips_left: bool
    strips_right: bool


class _BufferOverride(ctypes.Structure):
    _fields_ = (("pattern", ctypes.c_char_p), ("buffer_type", ctypes.c_void_p))


@dataclass(frozen=True)
class Offload:
    layers: dict[Device, int] = field(default_factory=dict)  # in the model's order
    kept_in_ram: str | None = None  # a pattern of tensor names
    load_mode: LoadMode | None = None
    pins: bool = True  # the weights in RAM, if the file is not mapped
    leaves_table_on_disk: bool = False


class Model:
    def __init__(
        self, path: Path, offload: Offload | None = None, *, vocabulary_only: bool = False, mtp: bool = False
    ) -> None:
        """`mtp` also loads the file's multi-token prediction head."""
        layers, pattern = (offload.layers, offload.kept_in_ram) if offload else ({}, None)
        with native_errors() as errors:
            # Both lists end with a null. An empty device list keeps llama.cpp off every GPU.
            self._devices = (ctypes.c_void_p * (len(layers) + 1))(*(device.handle for device in layers))
            self._overrides = (_BufferOverride * 2)(
                *([_BufferOverride(pattern.encode(), cpu_buffer_type())] if pattern else [])
            )
            self._split = (ctypes.c_float * llama_cpp.llama_max_devices())(*layers.values())
            params = llama_cpp.llama_model_default_params()
            params.devices = ctypes.addressof(self._devices)
            params.tensor_buft_overrides = ctypes.addressof(self._overrides)
            params.tensor_split = self._split
            params.n_gpu_layers = sum(layers.values())
            params.vocab_only = vocabulary_only
            params.load_mtp = mtp
            if offload and offload.load_mode:
                params.load_mode = llama_cpp.llama_load_mode_from_str(offload.load_mode.encode())
                # Weights that are repacked for the CPU could not be sent to a card.
                params.no_host, params.use_extra_bufts = not offload.pins, offload.pins
            if offload and offload.leaves_table_on_disk:  # by itself, it would read one of under 4 GB
                params.lazy_mode = llama_cpp.LLAMA_LAZY_MODE_ON
            handle = llama_cpp.llama_model_load_from_file(native_path(path), params)
        if not handle:
            cause = first_cause(errors)
            if "within the file bounds" in cause:
                raise ApplianceError(f"{path} is truncated. Download it again.")
            raise ApplianceError(f"Cannot load {path}: {cause}.")
        self.handle = handle
        self.on_card = bool(layers)  # its output layer, at least
        self.vocabulary = Vocabulary(handle)
        self.adapters: list[tuple[llama_cpp.llama_adapter_lora_p, float]] = []

    def add_adapters(self, adapters: Sequence[Adapter]) -> None:
        """For each context that is made from now on. They are freed with the model."""
        for adapter in adapters:
            with native_errors() as errors:
                handle = llama_cpp.llama_adapter_lora_init(self.handle, native_path(Path(adapter.path)))
            if not handle:
                raise ApplianceError(f"Cannot load the adapter {adapter.path}: {first_cause(errors)}.")
            if llama_cpp.llama_adapter_get_alora_n_invocation_tokens(handle):
                raise ApplianceError(f"{adapter.path} is an activated LoRA, which this server cannot apply.")
            self.adapters.append((handle, adapter.scale))

    @property
    def vector_size(self) -> int:
        return llama_cpp.llama_model_n_embd_out(self.handle)

    @property
    def is_recurrent(self) -> bool:
        return llama_cpp.llama_model_is_recurrent(self.handle) or llama_cpp.llama_model_is_hybrid(self.handle)

    @property
    def sliding_window(self) -> int:
        return llama_cpp.llama_model_n_swa(self.handle)

    def close(self) -> None:
        self.vocabulary.close()
        llama_cpp.llama_model_free(self.handle)


class Vocabulary:
    """Safe to use from any thread, even while the model is being freed."""

    def __init__(self, model: llama_cpp.llama_model_p) -> None:
        handle = llama_cpp.llama_model_get_vocab(model)
        assert handle
        self.handle = handle
        self._lock = threading.Lock()
        self._closed = False
        self.size = llama_cpp.llama_vocab_n_tokens(handle)
        self.pieces: list[bytes] = []
        self.specials: dict[str, SpecialToken] = {}
        self.end_tokens: set[int] = set()
        self._read_tokens()
        self.bos = llama_cpp.llama_vocab_bos(handle)
        self.eos = llama_cpp.llama_vocab_eos(handle)
        self.adds_bos = llama_cpp.llama_vocab_get_add_bos(handle) and self.bos >= 0
        self.separator = llama_cpp.llama_vocab_sep(handle)
        self.adds_separator = llama_cpp.llama_vocab_get_add_sep(handle)
        # What comes before a prefix, a suffix and the middle that a code model then writes.
        self.infill = [
            getattr(llama_cpp, f"llama_vocab_fim_{name}")(handle) for name in ("pre", "suf", "mid")
        ]
        # And before the name of a project, and of each of its files.
        self.repository_mark = llama_cpp.llama_vocab_fim_rep(handle)
        self.file_mark = llama_cpp.llama_vocab_fim_sep(handle)
        count = ctypes.c_int32()
        suppressed = llama_cpp.llama_vocab_get_suppress_tokens(handle, ctypes.pointer(count))
        self.suppressed = [int(suppressed[i]) for i in range(count.value)] if suppressed else []
        self._adds_space = self.spell(self._tokenize(b"a")) == b" a"

    def _read_tokens(self) -> None:
        buffer = ctypes.create_string_buffer(1 << 16)
        for token in range(self.size):
            length = llama_cpp.llama_token_to_piece(self.handle, token, buffer, len(buffer), 0, True)
            self.pieces.append(ctypes.string_at(buffer, max(length, 0)))
            attributes = llama_cpp.llama_vocab_get_attr(self.handle, token)
            if attributes & _SPECIAL and length > 0:
                self.specials[self.pieces[token].decode(errors="replace")] = SpecialToken(
                    token,
                    control=bool(attributes & _CONTROL),
                    strips_left=bool(attributes & llama_cpp.LLAMA_TOKEN_ATTR_LSTRIP),
                    strips_right=bool(attributes & llama_cpp.LLAMA_TOKEN_ATTR_RSTRIP),
                )
            if llama_cpp.llama_vocab_is_eog(self.handle, token):
                self.end_tokens.add(token)

    def silent_tokens(self, kept: tuple[str, ...]) -> set[int]:
        """Those that add nothing to a reply's text: control tokens, other than the `kept` spellings."""
        controls = {token.id for text, token in self.specials.items() if token.control and text not in kept}
        return controls | self.end_tokens

    def spell(self, tokens: list[int]) -> bytes:
        return b"".join(self.pieces[token] for token in tokens)

    def text_of(self, token: int) -> str:
        return self.pieces[token].decode(errors="replace") if token >= 0 else ""

    def tokenize(self, text: str, *, continues: bool = False, controls: bool = False) -> list[int]:
        """No control token comes out, unless `controls` lets the text spell them.

        SentencePiece puts a space before a text, which is wrong for one that `continues` another.
        """
        if continues and self._adds_space:
            lead = self._tokenize(b"\n")
            tokens = self._tokenize(b"\n" + text.encode(), controls=controls)
            if tokens[: len(lead)] == lead:
                return tokens[len(lead) :]
        return self._tokenize(text.encode(), controls=controls)

    def frame(self) -> tuple[list[int], list[int]]:
        """The tokens that the model expects before and after a text, such as [CLS] and [SEP]."""
        bare, framed = self._tokenize(b"a"), self._tokenize(b"a", framed=True)
        start = framed.index(bare[0])
        return framed[:start], framed[start + len(bare) :]

    def _tokenize(self, data: bytes, *, framed: bool = False, controls: bool = False) -> list[int]:
        room = 3 * len(data) + 8  # a space can become three byte tokens
        tokens = (llama_cpp.llama_token * room)()
        with self._lock:
            if self._closed:
                raise Unavailable("The model was unloaded.", retry_after=1)
            count = llama_cpp.llama_tokenize(self.handle, data, len(data), tokens, room, framed, controls)
        return tokens[:count]

    def close(self) -> None:
        with self._lock:
            self._closed = True
