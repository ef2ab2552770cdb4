"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

HomeOption = Annotated[
    Path | None, Parameter(help="The folder for keys, settings and models. Or set APPLIANCE_HOME.")
]
Flag = Annotated[bool, Parameter(negative="", show_default=False)]
