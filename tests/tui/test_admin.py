import pytest
from textual.events import DescendantFocus, Key

from tests.service.test_load import endless
from tests.support import files
from tests.support.media_server import ended, start, step
from tests.support.models import projectors
from tests.support.peers.hub import Hub
from tests.support.server import Server
from tests.tui.driver import opened
from tui.admin.share import Share
from tui.wire import Invitation

pytestmark = [pytest.mark.anyio, pytest.mark.thorough]


async def test_from_first_launch_to_a_downloaded_model(home, tmp_path):
    with Hub() as hub, Server(home.root, HF_ENDPOINT=hub.url) as server:
        weights, eyes = files.starter().read_bytes(), projectors.projector(576, "gemma").read_bytes()
        hub.repos["unsloth/Qwen3.5-2B-MTP-GGUF"] = {
            "Qwen3.5-2B-Q4_K_M.gguf": weights,
            "mmproj-F16.gguf": eyes,
        }
        hub.flowing.clear()
        async with opened(server, tmp_path) as app:
            await app.sees("F4 lists better ones")
            await app.press("f4")
            await app.sees("qwen3.6-35b")
            assert hub.requests == []
            await app.press("down", "enter")
            await app.sees("downloading 50%")
            hub.flowing.set()
            await app.sees("* " + " qwen3.5-2b")
            await app.until(lambda: app.screen().count("loaded  ") == 2)
            assert server.chat(max_tokens=1)["model"] == "qwen3.5-2b"
            await app.press("u")
            await app.sees("installed")
            await app.press("l")
            await app.until(lambda: "installed" not in app.screen())

            await app.press("f9")
            await app.sees("Game mode is on")
            assert server.post().status_code == 503
            await app.press("f9")
            await app.sees("● ready")
            await app.until(lambda: app.screen().count("loaded  ") == 1)  # none is removed while it loads

            await app.press("x")
            await app.sees("Remove qwen3.5-2b?")
            await app.press("enter")
            await app.until(lambda: not list((home.root / "models").rglob("*.gguf")))


async def test_a_tabs_key_leaves_the_qr_code_even_right_after_escape(server, tmp_path):
    invitation = Invitation("", [], "A" * 8, 2**40, [], "", [], [])
    async with opened(server, tmp_path) as app:
        for keys in (["f5"], ["escape", "f5"]):
            await app.press("f2")
            await app.app.push_screen(Share(app.app.client, invitation))
            for key in keys:
                app.app.post_message(Key(key, None))
            await app.sees("Only this machine")


async def test_a_late_report_of_focus_does_not_undo_a_change_of_tab(server, tmp_path):
    async with opened(server, tmp_path) as app:
        await app.press("f5")
        app.app.chat.post_message(DescendantFocus(app.app.chat))
        await app.pilot.pause(0.2)
        await app.sees("Only this machine")


async def test_one_key_gets_the_suggested_model_and_another_is_found_on_the_hub(home, tmp_path):
    home.catalogue.write_text('[models.best]\nrepo = "a/best"\nfile = "b.gguf"\nsize_gb = 0.001\nrank = 99')
    with Hub() as hub, Server(home.root, HF_ENDPOINT=hub.url) as server:
        weights = files.starter().read_bytes()
        hub.repos = {"a/best": {"b.gguf": weights}, "a/tiny": {"t-Q8_0.gguf": weights, "t-Q2_K.gguf": b"1"}}
        hub.flowing.clear()
        async with opened(server, tmp_path) as app:
            await app.sees("Best for this PC: best (0.0 GB, about")
            assert hub.requests == []
            await app.press("f8")
            await app.sees("Getting best: 50%")
            assert server.chat(max_tokens=1)["model"] == "smollm2-135m-instruct"
            hub.flowing.set()
            await app.sees("╭─ best ─")
            await app.until(lambda: "F8" not in app.screen())
            assert server.chat(max_tokens=1)["model"] == "best"

            await app.press("f4", "f")
            await app.sees("Words to search")
            await app.send("[b]none", wait=False)
            await app.sees("No GGUF repository matches")
            await app.press("ctrl+u")
            await app.send("TINY", wait=False)
            await app.sees("1,234")
            await app.press("enter")
            await app.sees("t-Q8_0")
            await app.press("down", "enter")
            await app.until((home.root / "models/a/tiny/t-Q8_0.gguf").exists)


async def test_settings_are_saved_and_a_mistake_loses_nothing(qwen, tmp_path):
    async with opened(qwen, tmp_path) as app:
        await app.press("f12")
        await app.sees("Requests a minute")
        await app.press("tab", *"4.5", "tab", "x", "enter")
        await app.sees("type a number")
        await app.press("ctrl+u", *"512", "enter")
        await app.sees("Saved.")
    assert qwen.home.settings.read_text().endswith("idle_unload_minutes = 4.5\ngpu_reserve_mb = 512\n")
    restored = {"idle_unload_minutes": 30, "gpu_reserve_mb": 1024}
    qwen.http.patch("/admin/settings", json=restored).raise_for_status()


async def test_the_monitor_shows_and_cancels_a_request(server, tmp_path):
    async with opened(server, tmp_path) as app:
        await app.click_on("Monitor")
        with endless(server, max_tokens=1900, stream=True):
            await app.sees("1 running, 0 queued")
            await app.until(lambda: any(app.app.query_one("#throughput").values))
            await app.press("c")
            await app.sees("0 running")
        assert all(label in app.screen() for label in ("CPU", "RAM", "KV smollm", "Cache hits"))


async def test_creating_limiting_and_revoking_a_key(qwen, tmp_path):
    def models(key):
        return qwen.http.get("/v1/models", headers={"authorization": f"Bearer {key}"})

    async with opened(qwen, tmp_path) as app:
        await app.press("f5")
        await app.sees("Only this machine")
        await app.press("n")
        await app.sees("New key")
        await app.type("[b]tv")
        await app.press("enter")
        await app.sees(f"{qwen.url}/v1")
        await app.click_on("Copy the key  ")
        key = app.app.clipboard
        assert models(key).status_code == 200
        assert key in app.screen()

        await app.press("escape")
        await app.click_on("[b]tv")
        await app.press("l", "5", "enter")
        await app.until(lambda: models(key).headers.get("x-ratelimit-limit-requests") == "5")
        await app.press("t")
        await app.click_on("Turn off")
        await app.until(lambda: not qwen.services.keys.named("[b]tv").built_in_tools)
        await app.press("x")
        await app.sees("Revoke [b]tv?")
        await app.press("enter")
        await app.until(lambda: models(key).status_code == 401)


async def test_connect_shows_what_the_command_prints(qwen, tmp_path):
    async with opened(qwen, tmp_path) as app:
        await app.press("f5", "c")
        await app.sees("YOUR_KEY")
        await app.click_on("Another program")
        await app.press(*"Codex", "enter")
        await app.sees("Codex needs a context of 32,768 tokens")
        copies = set()
        for _ in range(2):
            await app.until(lambda: all(worker.node is not app.app.screen for worker in app.app.workers))
            await app.click_on("Copy these settings")
            copies.add(app.app.clipboard)
            await app.click_on("Other shell")
        assert copies == {
            qwen.http.post("/admin/programs/codex", json={"shell": shell}).json()["settings"]
            for shell in ("posix", "powershell")
        }
        await app.press("escape")
        await app.sees("codex")


async def test_the_theme_is_remembered(qwen, tmp_path):
    async with opened(qwen, tmp_path) as app:
        await app.press("ctrl+t")
        await app.until((tmp_path / "theme.txt").exists)
    async with opened(qwen, tmp_path) as app:
        assert not app.app.current_theme.dark


async def test_runs_and_budgets(media_server, tmp_path):
    media_server.comfy.flowing.clear()
    workflow_id = start(media_server, [step("generate_video", prompt="a")])
    async with opened(media_server, tmp_path) as app:
        await app.press("f6")
        await app.sees("█████")
        await app.press("c")
        await app.until(lambda: "░" not in app.screen())
        media_server.comfy.flowing.set()
        assert ended(media_server, workflow_id)["status"] == "cancelled"
        await app.press("f5")
        await app.sees("Tokens today")
        await app.press("b")
        await app.sees("Budget of owner")
        await app.send("90000000", wait=False)
        await app.sees("/90000k")
