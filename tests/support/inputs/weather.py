"""One tool round trip, for each dialect to make."""

SCHEMA = {
    "type": "object",
    "properties": {"city": {"type": "string", "enum": ["Oslo", "Rome"]}},
    "required": ["city"],
}
QUESTION = [{"role": "user", "content": "What is the weather in Oslo?"}]
CALL = "<tool_call>\n<function=weather>\n<parameter=city>\nOslo\n</parameter>\n</function>\n</tool_call>"
SCRIPT = f"I should look.\n</think>\n\nOne moment.\n\n{CALL}", "Cold, then.\n</think>\n\nIt is 3 °C."


def assert_round_trip(prompt):
    assert f"I should look.\n</think>\n\nOne moment.\n\n{CALL}<|im_end|>" in prompt
    assert "<tool_response>\n3 degrees\n</tool_response>" in prompt
