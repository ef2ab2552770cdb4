"""Set up whatever is missing, then run `appliance` with this script's arguments.

--gpu before them switches to an engine that uses a GPU, and is remembered. So are --gpu=cuda and --gpu=off.
"""

import sys

from environment import become, prepare

VARIANTS = {"--gpu": "portable", "--gpu=cuda": "cuda", "--gpu=off": "native"}

if __name__ == "__main__":
    arguments = sys.argv[1:]
    variant = VARIANTS[arguments.pop(0)] if arguments and arguments[0] in VARIANTS else None
    prepare(variant=variant)
    become("-m", "appliance", *arguments)
