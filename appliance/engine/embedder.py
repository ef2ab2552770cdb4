"""Runs a model that gives a vector or a score for each text."""

from dataclasses import dataclass

from appliance.engine.job import Logits
from appliance.engine.kv_cache import Chunk
from appliance.engine.llama.context import Context
from appliance.engine.llama.model import Model
from appliance.errors import ApplianceError
from appliance.models.entry import RANK_POOLING, ModelEntry
from appliance.system.lanes import Threads

MAX_BATCH = 8192  # for a model that must see a whole text at once; its memory grows with the square
MAX_TEXT_LENGTH = 32768  # for any other
_MEAN_POOLING, _LAST_POOLING = 1, 3


@dataclass(frozen=True)
class Pooling:
    kind: int
    in_pieces: bool  # a causal model that is read at its last token takes a text a batch at a time

    @classmethod
    def of(cls, entry: ModelEntry) -> "Pooling | None":
        if "chat" in (tasks := entry.tasks):
            return None
        header = entry.header()
        usual = _LAST_POOLING if header.is_causal else _MEAN_POOLING
        kind = RANK_POOLING if "rerank" in tasks else header.hyperparameter("pooling_type") or usual
        return cls(kind, header.is_causal and kind == _LAST_POOLING)


class Embedder:
    def __init__(self, context: Context, model: Model, pooling: Pooling) -> None:
        self.vocabulary = model.vocabulary
        self.context_size = context.size
        self.vector_size = 1 if pooling.kind == RANK_POOLING else model.vector_size
        self.stats = context.stats
        self._context = context
        self._thread = Threads("embedder")

    async def embed(self, texts: list[list[int]]) -> list[Logits]:
        """A batch at a time, so that keys take turns and one that is cancelled stops."""
        vectors: list[Logits] = []
        while len(vectors) < len(texts):
            batch: list[list[int]] = []
            room = min(self._context.batch_size, 512)  # attention spans the batch
            for tokens in texts[len(vectors) : len(vectors) + self._context.sequences]:
                if (room := room - len(tokens)) < 0 and batch:
                    break
                batch.append(tokens)
            vectors += await self._thread.call(self._run, batch)
        return vectors

    def _run(self, batch: list[list[int]]) -> list[Logits]:
        context, size = self._context, self._context.batch_size
        for start in range(0, max(map(len, batch)), size):
            pieces = [tokens[start : start + size] for tokens in batch]
            if context.decode([Chunk(i, start, piece, len(piece)) for i, piece in enumerate(pieces)]) is None:
                raise ApplianceError("The context has no room for this request.")
            self.stats.steps += 1
        self.stats.prefilled_tokens += sum(map(len, batch))
        return [context.take_vector(index, self.vector_size) for index in range(len(batch))]

    def close(self) -> None:
        self._thread.shutdown()
