"""Set-up's steps. Wine has no limit on the length of a path, so those that Windows sees are computed."""

import hashlib
import io
import re
import sys
import tarfile
import zipfile
from importlib import metadata
from pathlib import Path, PureWindowsPath

import pytest
from packaging.requirements import Requirement
from PIL import Image

from bootstrap import native, wheels, windows
from bootstrap.environment import CONSTRAINTS
from freezing.payload import write_payload
from freezing.windows_resources import ICON_SIZES, write_icon

PYTHON = Path(sys.executable)
# A profile's name has at most 20 characters.
CACHE = PureWindowsPath("C:/Users", "u" * 20, "AppData/Local/appliance-build")
# The deepest file that MSBuild writes: a log of CMake's compiler check, within the nested project.
SHADER_LOG = (
    "vendor/{}/ggml/src/ggml-vulkan/vulkan-shaders-gen-prefix/src/vulkan-shaders-gen-build/CMakeFiles/"
    "CMakeScratch/TryCompile-123456/cmTC_12345.dir/Debug/cmTC_12345.tlog/link-cvtres.12345.write.1.tlog"
)
# A build back end that tells where it was run, and that must not be run by a download.
BACK_END = """
import os, pathlib, zipfile
pathlib.Path(os.environ["WITNESS"]).touch()
def build_wheel(folder, settings, _metadata=None):
    with zipfile.ZipFile(f"{folder}/demo-1-py3-none-any.whl", "w") as wheel:
        wheel.writestr("demo-1.dist-info/METADATA", "Metadata-Version: 2.1\\nName: demo\\nVersion: 1")
        wheel.writestr("demo-1.dist-info/WHEEL", "Wheel-Version: 1.0")
        wheel.writestr("places", f"{os.getcwd()}\\n{settings['build-dir']}")
        wheel.write(settings["cmake.define.CMAKE_PROJECT_INCLUDE"], "include")
    return "demo-1-py3-none-any.whl"
"""


@pytest.fixture
def demo(tmp_path, monkeypatch):
    """A source package that pip finds in a folder, and an empty build cache."""
    files = {
        "pyproject.toml": '[build-system]\nrequires = []\nbuild-backend = "back"\nbackend-path = ["."]',
        "back.py": BACK_END,
    }
    with tarfile.open(path := tmp_path / "demo-1.tar.gz", "w:gz") as archive:
        for name, text in files.items():
            member = tarfile.TarInfo(f"demo-1/{name}")
            member.size = len(text)
            archive.addfile(member, io.BytesIO(text.encode()))
    monkeypatch.setenv("PIP_NO_INDEX", "1")
    monkeypatch.setenv("PIP_FIND_LINKS", tmp_path.as_uri())
    monkeypatch.setenv("WITNESS", str(tmp_path / "ran"))
    monkeypatch.setenv("APPLIANCE_BUILD_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(native, "pinned_version", lambda _package: "1")
    return native.Package("demo", "demo.cpp", hashlib.sha256(path.read_bytes()).hexdigest(), "# ours\n")


def test_a_download_is_neither_unpacked_nor_run_and_its_hash_is_checked(demo, tmp_path):
    with pytest.raises(SystemExit, match="SHA-256"):
        native.download_archive(PYTHON, "demo", "1", "0" * 64)
    assert not (tmp_path / "ran").exists()
    assert not list((tmp_path / "cache").iterdir())


@pytest.mark.thorough
@pytest.mark.wine
def test_a_wheel_is_built_wholly_in_the_short_folder(demo, tmp_path, monkeypatch):
    monkeypatch.setenv("CXX", PYTHON.as_posix())
    with zipfile.ZipFile(wheels._wheel(PYTHON, demo, [], tmp_path / "wheels")) as wheel:
        source, build = map(Path, wheel.read("places").decode().splitlines())
        assert b"UseMultiToolTask=true" in wheel.read("include")
    scratch = source.parent
    assert scratch.parent == (Path(tmp_path.anchor) if sys.platform == "win32" else tmp_path / "cache")
    assert (build, len(scratch.name)) == (scratch / native.BUILD, len(native.scratch_name()))
    assert not scratch.exists()


@pytest.mark.thorough
@pytest.mark.parametrize("package", [native.ENGINE, native.DIFFUSION], ids=lambda package: package.name)
def test_the_longest_path_of_a_build_suits_windows(package):
    with tarfile.open(native.source_archive(PYTHON, package)) as archive:
        names = archive.getnames()
    assert any(f"vendor/{package.library}/ggml/src/ggml-vulkan/vulkan-shaders/" in name for name in names)
    scratch = PureWindowsPath(CACHE.anchor, native.scratch_name())
    paths = [scratch / name for name in [*names, f"{native.BUILD}/{SHADER_LOG.format(package.library)}"]]
    longest = max(map(str, paths), key=len)
    print(f">> {len(longest)} characters: {longest}")
    assert len(longest) <= windows.MAX_PATH_LENGTH


@pytest.mark.thorough
def test_the_longest_installed_path_suits_windows():
    names = [str(file) for distribution in metadata.distributions() for file in distribution.files or ()]
    longest = PureWindowsPath("c" * windows.MAX_CHECKOUT_LENGTH, ".venv/Lib/site-packages")
    assert (
        len(str(longest / max((n for n in names if not n.endswith(".pyc")), key=len)))
        <= windows.MAX_PATH_LENGTH
    )


def test_a_deep_checkout_is_refused_while_long_paths_are_off(monkeypatch):
    monkeypatch.setattr(windows, "_has_long_paths", lambda: False)
    windows.require_short_checkout(Path("c" * windows.MAX_CHECKOUT_LENGTH))
    with pytest.raises(SystemExit, match="too long for Windows"):
        windows.require_short_checkout(Path("c" * (windows.MAX_CHECKOUT_LENGTH + 1)))


@pytest.mark.wine
def test_a_missing_compiler_is_one_line_before_any_download(demo, tmp_path, monkeypatch):
    for name in ("PATH", "PROGRAMFILES(X86)"):
        monkeypatch.setenv(name, str(tmp_path))
    for name in ("CXX", "CMAKE_GENERATOR"):
        monkeypatch.delenv(name, raising=False)
    with pytest.raises(SystemExit, match="Visual Studio" if sys.platform == "win32" else "clang") as stop:
        wheels._wheel(PYTHON, demo, [], tmp_path / "wheels")
    assert "\n" not in str(stop.value)
    assert not list(native.cache_folder().iterdir())


@pytest.mark.parametrize(
    ("log", "shown"),
    [
        (b"  [3/200] Building C object\n  [4/200] Building C object\n", ", at 4/200"),
        (b"[  7%] Building C object\n", ", at 7%"),
        (
            b"  ClCompile:\r\n    CL.exe /c C:\\s\\ggml.c\r\n    ggml.c\r\n    mul_mm.comp.cpp\r\n",
            ", at file 2",
        ),
        (b"Installing build dependencies\n", ""),
    ],
    ids=["ninja", "make", "msbuild", "pip"],
)
def test_progress_is_read_from_each_build_tool(log, shown):
    assert native.progress(log) == shown


@pytest.mark.wine
def test_the_payload_is_closed_before_it_is_named(tmp_path):
    with zipfile.ZipFile(wheel := tmp_path / "engine.whl", "w") as archive:
        archive.writestr("llama_cpp/lib/llama.dll", b"code")
    with zipfile.ZipFile(payload := write_payload(wheel, {}, tmp_path)) as archive:
        assert archive.read("engine/llama.dll") == b"code"
    assert payload.name == f"payload-{hashlib.sha256(payload.read_bytes()).hexdigest()[:16]}.zip"


@pytest.mark.wine
def test_every_package_that_the_project_brings_is_pinned():
    def plain(name):
        return re.sub(r"[-_.]+", "-", name).lower()

    pinned = {plain(name) for name in re.findall(r"(?m)^([\w.-]+)==", CONSTRAINTS.read_text("utf-8"))}
    waiting, found = ["llm-appliance"], set()
    while waiting:
        for requirement in map(Requirement, metadata.requires(owner := waiting.pop()) or ()):
            extras = ["dev", "speech", "detection", "ocr"] if owner == "llm-appliance" else [""]
            wanted = not requirement.marker or any(requirement.marker.evaluate({"extra": e}) for e in extras)
            if wanted and (name := plain(requirement.name)) not in found:
                found.add(name)
                waiting.append(name)
    assert found - pinned <= {"llm-appliance", native.ENGINE.name, "pip", "setuptools"}


def test_the_icon_has_every_size(tmp_path):
    with Image.open(write_icon(tmp_path / "icon.ico")) as icon:
        assert icon.info["sizes"] == {(size, size) for size in ICON_SIZES}
