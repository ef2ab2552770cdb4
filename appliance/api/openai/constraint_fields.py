"""The fields with which llama-server's and vLLM's clients hold a reply to a grammar or a schema."""

import re
from dataclasses import replace
from typing import Annotated, Any

from msgspec import Meta, Struct, field

from appliance.api.http.body import decode_body
from appliance.api.http.foreign_fields import PromptBody
from appliance.api.openai.tool_types import ResponseFormat
from appliance.api.shared.samplers import Samplers
from appliance.api.shared.translation import unsupported
from appliance.chat.conversation import Conversation, Schema
from appliance.errors import InvalidRequest, invalid

Gbnf = Annotated[str, Meta(max_length=1 << 18)]
_Choices = Annotated[list[Annotated[str, Meta(max_length=1024)]], Meta(max_length=1024)]
_ANY_OBJECT = {"type": "object"}


class StructuredOutputs(Struct):
    json: Schema | str | None = None
    json_object: bool = False
    choice: _Choices | None = None
    grammar: Gbnf = ""
    regex: str = ""
    structural_tag: Any = None


class ConstraintFields(Samplers, PromptBody, kw_only=True):
    ignore_eos: bool = False
    response_format: ResponseFormat = field(default_factory=ResponseFormat)
    grammar: Gbnf | None = None
    grammar_lazy: bool = False
    json_schema: Schema | None = None
    # vLLM's, the older ones first.
    guided_json: Schema | str | None = None
    guided_choice: _Choices | None = None
    guided_grammar: Gbnf = ""
    guided_regex: str = ""
    structured_outputs: StructuredOutputs = field(default_factory=StructuredOutputs)

    def with_constraint(self, conversation: Conversation) -> Conversation:
        outputs, stated = self.structured_outputs, self.response_format.schema()
        unsupported(self, "guided_regex")
        unsupported(outputs, "regex", "structural_tag")
        grammar = self.grammar or self.guided_grammar or outputs.grammar
        choices = self.guided_choice or outputs.choice
        schema = self.json_schema or _schema(self.guided_json or outputs.json)
        # As in llama-server, an empty schema asks for nothing if a grammar is sent, even an empty one.
        any_object = outputs.json_object or (self.json_schema == {} and self.grammar is None)
        schema = schema or (_ANY_OBJECT if any_object else None)
        if not (grammar or choices or schema):
            return replace(conversation, output=replace(conversation.output, schema=stated))
        name = "json_schema" if schema else "grammar"
        clashes = stated not in (None, _ANY_OBJECT, schema)
        if clashes or sum(map(bool, (grammar, choices, schema or stated))) > 1:
            raise invalid(name, "A reply can follow only one schema, grammar or list of choices.")
        if self.ignore_eos:
            raise invalid("ignore_eos", "A reply that follows a schema or grammar ends where that does.")
        if schema:
            return replace(conversation, output=replace(conversation.output, schema=schema))
        unsupported(self, "grammar_lazy")
        if conversation.tools.choice == "required" or (
            conversation.tools.specs and conversation.tools.choice != "none"
        ):
            raise invalid(name, "It cannot be combined with tools, unless tool_choice is none.")
        grammar = grammar or "root ::= " + " | ".join(map(_quoted, choices or ()))
        return replace(conversation, output=replace(conversation.output, grammar=grammar))


def _schema(given: Schema | str | None) -> Schema | None:
    try:
        return decode_body(given.encode(), Schema) if isinstance(given, str) else given
    except InvalidRequest as error:
        raise invalid("guided_json", "Expected a JSON schema.") from error


def _quoted(text: str) -> str:
    return '"' + re.sub(r'["\\]', r"\\\g<0>", text) + '"'
