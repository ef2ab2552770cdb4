"""The programs that there is a recipe for."""

import re

from appliance.errors import NotFound
from appliance.programs.agents import AGENTS
from appliance.programs.home_tools import HOME_TOOLS
from appliance.programs.recipe import Program

PROGRAMS = [*AGENTS, *HOME_TOOLS]


def find_program(name: str, among: list[Program] = PROGRAMS) -> Program:
    """By its id, in any spelling, or by its command."""

    def letters(text: str) -> str:
        return re.sub(r"[\W_]", "", text.lower())

    for program in among:
        if letters(name) in (letters(program.id), program.agent and program.agent.command):
            return program
    raise NotFound(f"{name!r:.80} is not one of: {', '.join(program.id for program in among)}.")
