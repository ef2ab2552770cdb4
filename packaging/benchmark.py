"""Set up whatever is missing, build llama-server, and race the appliance against it."""

import sys

from environment import become, prepare
from native import ROOT

if __name__ == "__main__":
    prepare("dev")  # the tiny model is generated as for the tests
    become(str(ROOT / "packaging" / "race.py"), *sys.argv[1:])
