import pytest

from tests.support.guarded import guarded_server
from tests.support.media_server import ended, start, step
from tests.tools.conftest import call
from tests.tui.driver import opened

pytestmark = [pytest.mark.anyio, pytest.mark.thorough]


async def test_allow_always_and_deny(tmp_path):
    with guarded_server(tmp_path) as server:
        async with opened(server, tmp_path) as app:

            async def ask(camera):
                server.will_say("One moment.\n" + call("erase", camera=camera), "Finished.")
                await app.send("Tidy up.", wait=False)
                await app.sees(f'"camera": "{camera}"')

            await ask("[b]hall")
            await app.press("enter", "space", "escape")  # typing answers nothing
            await app.sees("erase has not been allowed to run.")
            await ask("shed")
            await app.click("#deny")
            await app.sees("erase was denied")
            await app.answered()
            assert server.erased == []

            await ask("porch")
            app.app.save_screenshot("/tmp/leave/tui.svg")
            await app.press("tab", "enter")
            await app.answered()
            assert (server.erased, app.messages[-1].content) == (["/porch"], "One moment.\n\nFinished.")

            await ask("attic")
            await app.click("#always")
            await app.answered()
            server.will_say(call("erase", camera="yard"), "Finished.")
            await app.send("And the yard.")
            assert server.erased == ["/porch", "/attic", "/yard"]


async def test_the_owner_answers_another_keys_runs(tmp_path):
    with guarded_server(tmp_path) as server:
        keys = server.services.keys
        secret = keys.add("hall")
        keys.change_tools("hall", grant=["erase"])
        async with opened(server, tmp_path) as app:

            async def answer(camera, button):
                await app.sees("asks: Enter")
                app.app.query_one("#runs-table").move_cursor(row=0)
                await app.press("enter")
                await app.sees(f'"camera": "{camera}"')
                await app.click(button)
                await app.until(lambda: "asks" not in app.screen() and len(app.app.screen_stack) == 1)

            await app.press("f6")
            server.will_say(call("erase", camera="shed"), "Finished.")
            headers = {"authorization": f"Bearer {secret}"}
            body = {"messages": [{"role": "user", "content": "Erase the recordings."}]}
            server.http.post("/v1/chat/runs", json=body, headers=headers).raise_for_status()
            await answer("shed", "#deny")
            await app.sees("completed")
            for camera, button in (("porch", "#allow"), ("attic", "#always"), ("yard", None)):
                workflow = start(server, [step("erase", camera=camera)], secret)
                if button:
                    await answer(camera, button)
                assert ended(server, workflow, secret)["status"] == "completed"
            assert server.erased == ["/porch", "/attic", "/yard"]
            assert ended(server, start(server, [step("erase", camera="own")]))["status"] == "waiting_for_user"
