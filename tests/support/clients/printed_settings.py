"""Reads what `appliance connect` prints, as its user would."""

import re

_HEADING = re.compile(r"(?:\A|\n\n)([A-Z].*):\n\n")


def blocks(text):
    """What stands under each heading."""
    parts = _HEADING.split(text.strip())
    return dict(zip(parts[1::2], parts[2::2], strict=True))


def form(text, heading):
    """The values to type in, by their labels, under the one heading that has these words."""
    [block] = [block for name, block in blocks(text).items() if heading in name]
    return dict(re.split(r" {2,}", line, maxsplit=1) for line in block.splitlines())
