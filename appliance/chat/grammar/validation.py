"""Checks a value against a JSON schema."""

from typing import Any

from appliance.chat.conversation import Schema


def first_violation(schema: Schema, value: Any) -> str | None:
    import jsonschema  # large, and most servers never need it
    import referencing

    kind = jsonschema.validators.validator_for(schema, jsonschema.Draft202012Validator)
    validator = kind(schema, registry=referencing.Registry())  # the default registry would fetch URLs
    error = jsonschema.exceptions.best_match(validator.iter_errors(value))
    return error and f"{error.json_path}: {error.message:.300}"
