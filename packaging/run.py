"""Set up whatever is missing, for this PC's card, then run `appliance` with this script's arguments.

Before them, --gpu, --gpu=cuda, --gpu=vulkan or --gpu=off overrides what was found, until --gpu=auto.
--diffusion adds the back end that makes images and video, and is remembered. So is --diffusion=off.
"""

import sys

from bootstrap.environment import DIFFUSION_SWITCHES, become, prepare, take_gpu_choice, take_switch

if __name__ == "__main__":
    arguments = sys.argv[1:]
    prepare("speech,detection,ocr", take_gpu_choice(arguments), take_switch(arguments, DIFFUSION_SWITCHES))
    become("-m", "appliance", *arguments)
