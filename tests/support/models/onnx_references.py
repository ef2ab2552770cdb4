"""Real YOLO11n and SAM2 networks with random weights, and what their own packages make of some pictures."""

import subprocess
import sys
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFilter

from tests.support.files import cached

_PACKAGES = "torch==2.13.0 onnx onnxruntime opencv-python-headless hydra-core iopath matplotlib pillow psutil"
_PACKAGES += " pyyaml requests setuptools tqdm wheel"
# Without their dependencies, which would bring in another torch, and tools for training.
_BARE_PACKAGES = "ultralytics==8.4.190 torchvision==0.28.0 sam2==1.1.0 samexporter==0.5.0"
SIZES = {"wide": (1000, 563), "tall": (333, 517), "exact": (640, 480)}


def _python():
    def interpreter(folder):
        return folder / ("Scripts/python.exe" if sys.platform == "win32" else "bin/python")

    def make(folder):
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        install = [interpreter(folder), "-m", "pip", "install", "--quiet", "--no-compile"]
        subprocess.run([*install, *_PACKAGES.split()], check=True)
        subprocess.run([*install, "--no-deps", "--no-build-isolation", *_BARE_PACKAGES.split()], check=True)

    return interpreter(cached("perception-references-venv", make))


def _scene(size, seed):
    random = np.random.default_rng(seed)
    picture = Image.new("RGB", size, "grey")
    pen = ImageDraw.Draw(picture)
    for shape in [pen.ellipse, pen.rectangle] * 40:
        corner = random.uniform(-40, size)
        box = [*corner, *corner + random.uniform(10, 200, 2)]
        shape(box, fill=tuple(random.integers(0, 256, 3).tolist()))
    return picture.filter(ImageFilter.GaussianBlur(1))


def reference(family):
    """A folder with the pictures, the networks and answers.json, for "yolo" or "sam2"."""

    def make(folder):
        folder.mkdir()
        for seed, (name, size) in enumerate(SIZES.items()):
            _scene(size, seed).save(folder / f"{name}.png")
        script = Path(__file__).with_name("onnx_reference_runs.py")
        subprocess.run([_python(), "-P", script, family], cwd=folder, check=True)

    return cached(f"{family}-reference-1", make)
