"""Set up whatever is missing, then build the one-file executable as dist/appliance."""

import sys

from environment import become, prepare
from native import ROOT

if __name__ == "__main__":
    prepare("dev")
    become(str(ROOT / "packaging" / "freeze.py"), *sys.argv[1:])
