"""Runs the real command, and the real server, as processes."""

import contextlib
import ctypes
import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import httpx2
import openai
import psutil

from appliance.store.reserve import reserve_file
from tests.support import files

COMMAND = [sys.executable, "-m", "appliance"]
HELLO = [{"role": "user", "content": "Hello!"}]
# On Windows, Ctrl-C goes to a whole console, so each server has its own.
OWN_CONSOLE = {"creationflags": subprocess.CREATE_NO_WINDOW} if sys.platform == "win32" else {}
if sys.platform == "win32":  # a runner may have turned Ctrl-C off, which children inherit
    ctypes.windll.kernel32.SetConsoleCtrlHandler(None, False)
else:  # children inherit that a signal is ignored, but not its handler
    if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:  # as a shell does for a job in the background
        signal.signal(signal.SIGINT, signal.default_int_handler)
    if signal.getsignal(signal.SIGHUP) == signal.SIG_IGN:  # under nohup
        signal.signal(signal.SIGHUP, lambda *_: None)
_PRESS_CTRL_C = """
import ctypes, sys
kernel = ctypes.windll.kernel32
kernel.FreeConsole()
sys.exit(not (
    kernel.AttachConsole(int(sys.argv[1]))
    and kernel.SetConsoleCtrlHandler(None, True)
    and kernel.GenerateConsoleCtrlEvent(0, 0)
))
"""


def environment(**variables):
    """Without the developer's own key, home folder, or other programs' models."""
    prefixes = ("APPLIANCE_", "HF_", "OLLAMA_", "XDG_")
    nowhere = dict.fromkeys(["HOME", "USERPROFILE"], str(files.cached("no-home", Path.mkdir)))
    return (
        {name: value for name, value in os.environ.items() if not name.startswith(prefixes)}
        | nowhere
        | variables
    )


def make_home(path):
    path.mkdir(parents=True, exist_ok=True)
    return path


def run(*arguments, home, stdin=b"", **variables):
    done = subprocess.run(
        [*COMMAND, *map(str, arguments)],
        input=stdin,
        capture_output=True,
        env=environment(APPLIANCE_HOME=str(home), **variables),
        timeout=120,
    )
    texts = (data.decode().replace(os.linesep, "\n") for data in (done.stdout, done.stderr))
    return subprocess.CompletedProcess(done.args, done.returncode, *texts)


def wait_until(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.01)
    return result


def press_ctrl_c(process):
    """As a terminal does, which tells every process."""
    if sys.platform == "win32":
        command = [sys.executable, "-I", "-S", "-c", _PRESS_CTRL_C, str(process.pid)]
        assert subprocess.run(command, timeout=60).returncode == 0 or process.poll() is not None
    else:
        signal_family(process, signal.SIGINT)


def has_ended(process):
    try:
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def signal_family(process, number):
    parent = psutil.Process(process.pid)
    for member in [parent, *parent.children(recursive=True)]:
        with contextlib.suppress(psutil.NoSuchProcess):
            member.send_signal(number)


class Clients:
    """Ways to call a server as its owner."""

    def connect(self, url, key):
        self.url, self.key = url, key
        self.http = httpx2.Client(base_url=url, headers={"authorization": f"Bearer {key}"}, timeout=120)
        self.sdk = openai.OpenAI(base_url=f"{url}/v1", api_key=key, max_retries=0)

    def post(self, key=None, **body):
        headers = {"authorization": f"Bearer {key}"} if key else {}
        return self.http.post("/v1/chat/completions", json={"messages": HELLO} | body, headers=headers)

    def chat(self, **body):
        response = self.post(**body)
        assert response.status_code == 200, response.text
        return response.json()

    def say(self, **body):
        return self.chat(**body)["choices"][0]["message"]["content"]

    def metric(self, name):
        values = re.findall(
            rf"^appliance_{name}(?:{{.*}})? (\S+)$", self.http.get("/metrics").text, re.MULTILINE
        )
        assert values, name
        return sum(map(float, values))


class Server(Clients):
    def __init__(self, home, *options, command=COMMAND, env=None, **variables):
        self.home = home
        self.process = subprocess.Popen(
            [
                *command,
                "serve",
                "--home",
                home,
                *map(str, options),
                *([] if "--port" in options else ["--port", "0"]),
            ],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            encoding="utf-8",
            env=environment(**variables) if env is None else env | variables,
            cwd=home.parent,
            **OWN_CONSOLE,
        )
        self.banner = ""
        while "curl" not in self.banner:
            line = self.process.stdout.readline()
            assert line, self.banner
            self.banner += line
        url = re.search(r"ready at (\S+)/v1", self.banner)[1]
        self.connect(url, variables.get("APPLIANCE_API_KEY") or (home / "owner.key").read_text().strip())

    def command(self, *arguments):
        done = run(*arguments, home=self.home)
        assert done.returncode == 0, done.stderr
        return done.stdout.strip()

    def add_key(self, *arguments):
        return self.command("keys", "add", *arguments)

    def worker(self):
        children = psutil.Process(self.process.pid).children(recursive=True)
        return max(children, key=lambda child: child.memory_info().rss)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.http.close()
        self.sdk.close()
        if sys.platform != "win32":
            self.process.terminate()
        elif self.process.poll() is None:  # there, that would kill it, and leave its worker holding files
            press_ctrl_c(self.process)
        try:
            self.last_words = self.process.communicate(timeout=30)[0]
        finally:
            self.process.kill()
            reserve_file(self.home).unlink(missing_ok=True)  # hundreds of homes would add up
