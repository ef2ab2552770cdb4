"""Set up whatever is missing, then run pytest with this script's arguments."""

import os
import sys

from environment import become, prepare
from native import ROOT

if __name__ == "__main__":
    prepare("dev")
    os.chdir(ROOT)
    become("-m", "pytest", *sys.argv[1:])
