"""Set up whatever is missing, then run pytest with this script's arguments.

--diffusion before them adds that back end, as it does for run.py.
"""

import os
import sys

from environment import DIFFUSION_SWITCHES, become, prepare, take_switch
from native import ROOT

if __name__ == "__main__":
    arguments = sys.argv[1:]
    prepare("dev", diffusion=take_switch(arguments, DIFFUSION_SWITCHES))
    os.chdir(ROOT)
    become("-m", "pytest", *arguments)
