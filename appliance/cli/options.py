"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

HomeOption = Annotated[
    Path | None, Parameter(help="The folder for keys, settings and models. Or set APPLIANCE_HOME.")
]
Flag = Annotated[bool, Parameter(negative="", show_default=False)]
JsonFlag = Annotated[Flag, Parameter(help="Print JSON instead.")]
ModelOption = Annotated[str | None, Parameter(help="The model to use instead of the default.")]
ModelToTime = Annotated[str | None, Parameter(help="An id or a GGUF file; the default model unless given.")]
UrlOption = Annotated[
    str | None, Parameter(help="Another machine's server. Put its key in APPLIANCE_API_KEY.")
]
OwnersUrlOption = Annotated[
    str | None, Parameter(help="Another machine's server. Put its owner's key in APPLIANCE_API_KEY.")
]
