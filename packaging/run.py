"""Set up whatever is missing, then run `appliance` with this script's arguments."""

import sys

from environment import become, prepare

if __name__ == "__main__":
    prepare()
    become("-m", "appliance", *sys.argv[1:])
