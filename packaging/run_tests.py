"""Set up whatever is missing, then run pytest with this script's arguments, or on two workers if none.

--diffusion before them adds that back end, as it does for run.py.
--wine before them runs the tests on Windows Python, under Wine; see docs/windows.md.
--wine --prepare only sets that up.
"""

import os
import sys

from bootstrap.environment import DIFFUSION_SWITCHES, become, prepare, take_switch
from bootstrap.native import ROOT

if __name__ == "__main__":
    arguments = sys.argv[1:]
    if arguments[:1] == ["--wine"]:
        from wine.run import prepare_layers, run_pytest

        if arguments[1:] == ["--prepare"]:
            prepare_layers()
            raise SystemExit
        raise SystemExit(run_pytest(arguments[1:]))
    prepare("dev", diffusion=take_switch(arguments, DIFFUSION_SWITCHES))
    os.chdir(ROOT)
    become("-m", "pytest", *(arguments or ["-n", "2"]))
