# Run by build.py, which passes the payload's path.
import os
import re
import shutil
import sys
from importlib import metadata
from pathlib import Path

from PyInstaller.building.api import PKG
from PyInstaller.utils.hooks import collect_data_files, collect_submodules, copy_metadata

from appliance.store.bundle import PAYLOAD_TYPE

sys.path.insert(0, str(Path(SPECPATH).parent))
from freezing.runtimes import RUNTIME_MODULES, RUNTIMES
from freezing.windows_resources import version_information, write_icon

root = Path(SPECPATH).parents[1]
payload = Path(os.environ["APPLIANCE_PAYLOAD"])

# A GPU driver needs the system's own versions of these, which a bundled copy would hide.
SYSTEM_LIBRARIES = r"lib(stdc\+\+|gcc_s|z|zstd|expat|tinfo|vulkan)\.so"
# The payload has the engine.
ENGINE_LIBRARIES = r"(lib)?(llama|ggml|mtmd)[\w.-]*\.(so|dll|dylib)"

# Litestar's multipart.py is hidden by python-multipart's folder of that name, which forwards to it only
# when both are files on disk. A copy that comes first on the path settles it.
shutil.copy(metadata.distribution("multipart").locate_file("multipart.py"), payload.parent)

analysis = Analysis(
    [str(Path(SPECPATH, "entry.py"))],
    pathex=[str(root), str(payload.parent)],
    datas=[
        (str(root / "chat-models.toml"), "appliance/models"),
        (str(root / "models.toml"), "appliance/models"),
        (str(root / "tui" / "app.tcss"), "tui"),
        (str(root / "appliance" / "media" / "workflows"), "appliance/media/workflows"),
        (str(root / "appliance" / "api" / "page" / "static"), "appliance/api/page/static"),
        *collect_data_files("textual"),
        # Many packages look up their own version.
        *(
            (str(Path(folder, "METADATA")), name)
            for folder, name in copy_metadata("llm-appliance", recursive=True)
        ),
    ],
    # These are imported by name, at the moment that they are needed.
    hiddenimports=[
        *(
            name
            for package in ("appliance", "tui", "textual.widgets", "textual.drivers")
            for name in collect_submodules(package)
        ),
        *collect_submodules("rich._unicode_data"),
        *collect_submodules("websockets.asyncio"),
        *collect_submodules("zeroconf"),  # its compiled modules import one another unseen
        "huggingface_hub.hf_api",
        "huggingface_hub.file_download",
    ],
    excludes=[
        *("tkinter", "readline", "curses", "setuptools", "pkg_resources"),
        *("pytest", "_pytest", "hypothesis", "mypy", "Crypto", "werkzeug", "requests", "urllib3"),
        *("openai", "gguf", "hf_xet", "faker", "IPython"),
        *("stable_diffusion_cpp", "torch", "transformers", "onnx", "anthropic", "schemathesis"),
        *("lxml", "fontTools", "cv2", "shapely"),
    ],
)
# The runtimes are analysed, for what they import, but travel in the payload.
in_payload = {
    Path(file.locate()).resolve() for name in RUNTIMES for file in metadata.distribution(name).files
}
their_folders = tuple({f"{name}{end}" for name in (*RUNTIMES, *RUNTIME_MODULES) for end in ("/", ".libs/")})


def ours(entries):
    return [
        (name, source, kind)
        for name, source, kind in entries
        if not (
            source
            and (Path(source).resolve() in in_payload or Path(source).as_posix().startswith(their_folders))
        )
    ]


binaries = [
    entry
    for entry in ours(analysis.binaries)
    if not re.match(f"{SYSTEM_LIBRARIES}|{ENGINE_LIBRARIES}", Path(entry[0]).name)
]
modules = [entry for entry in analysis.pure if entry[0].partition(".")[0] not in RUNTIME_MODULES]

resources = {}
if sys.platform == "win32":
    resources = {"icon": str(write_icon(payload.with_name("icon.ico"))), "version": version_information()}

# The loader unpacks only the types that it knows.
PKG.xformdict["PAYLOAD"] = PAYLOAD_TYPE
EXE(
    PYZ(modules),
    analysis.scripts,
    binaries,
    ours(analysis.datas),
    [(payload.stem, str(payload), "PAYLOAD")],
    name="appliance",
    console=True,
    upx=False,
    **resources,
)
