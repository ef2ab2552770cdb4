"""Set up whatever is missing, then run pytest with this script's arguments, or on two workers if none.

--gpu and --diffusion before them work as for run.py. With no choice of GPU, the engine is the CPU's.
--wine before them runs the tests on Windows Python, under Wine; see docs/contributing.md.
--wine --prepare only sets that up.
"""

import os
import sys

from bootstrap.environment import DIFFUSION_SWITCHES, become, prepare, take_gpu_choice, take_switch
from bootstrap.native import ROOT

if __name__ == "__main__":
    arguments = sys.argv[1:]
    if arguments[:1] == ["--wine"]:
        from wine.run import prepare_layers, run_pytest

        if arguments[1:] == ["--prepare"]:
            prepare_layers()
            raise SystemExit
        raise SystemExit(run_pytest(arguments[1:]))
    prepare("dev", take_gpu_choice(arguments), take_switch(arguments, DIFFUSION_SWITCHES), unchosen="native")
    os.chdir(ROOT)
    become("-m", "pytest", *(arguments or ["-n", "2"]))
