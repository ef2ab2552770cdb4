"""Settings for other people's programs."""

from litestar import get
from litestar.params import FromPath
from msgspec import Struct

from appliance.api.http.body import read_body
from appliance.api.http.routes import OWNER, ApiRequest, action
from appliance.programs.known import PROGRAMS, find_program
from appliance.programs.recipe import Setup
from appliance.programs.setup import Connector, SetupRequest


class ProgramRow(Struct):
    id: str
    name: str


@get("/admin/programs", opt={OWNER: True})
async def list_programs() -> list[ProgramRow]:
    """The programs that the server has settings for."""
    return [ProgramRow(program.id, program.name) for program in PROGRAMS]


@action("/admin/programs/{program:str}", **{OWNER: True}, body=SetupRequest)
async def connect_program(request: ApiRequest, program: FromPath[str]) -> Setup:
    """A program's settings, with its key. That is made the first time, and is the same from then on."""
    found, asked = find_program(program), await read_body(request, SetupRequest)
    connector: Connector = request.app.state.connector
    return await connector.set_up(found, asked, request.user, request.media_state().base_url)
