from contextlib import closing

import pytest

from appliance.access.keys import KeyStore
from appliance.cli.main import app
from appliance.store.database import Database


@pytest.fixture
def keys(home):
    with closing(Database(home.database)) as database:
        yield KeyStore(database)


def test_the_commands_switch_built_in_tools(home, keys, capsys):
    def command(*arguments):
        app(["keys", *arguments, "--home", str(home.root)], result_action="return_value")
        return keys.named("tagger").built_in_tools

    assert not command("add", "tagger", "--no-built-in-tools")
    assert command("built-in-tools", "tagger")
    assert not command("built-in-tools", "tagger", "--off")
    command("list")
    assert [line.split()[-1] for line in capsys.readouterr().out.splitlines()[-2:]] == ["on", "off"]


def test_the_routes_switch_built_in_tools_and_leave_the_limit(qwen):
    def stored():
        (key,) = (key for key in qwen.http.get("/admin/keys").json() if key["name"] == "switched")
        return key["built_in_tools"], key["rate_limit"]

    qwen.http.post("/admin/keys", json={"name": "switched", "built_in_tools": False, "rate_limit": 7})
    assert stored() == (False, 7)
    qwen.http.put("/admin/keys/switched/built-in-tools", json={"enabled": True})
    assert stored() == (True, 7)
    assert qwen.http.put("/admin/keys/switched/built-in-tools", json={}).status_code == 400


def test_a_program_keeps_its_key_and_the_owners_changes_until_it_is_revoked(keys):
    key, secret = keys.for_program("codex", 0)
    assert (key.name, key.rate_limit, key.built_in_tools) == ("codex", 0, False)
    keys.set_limit("codex", 5)
    assert keys.for_program("codex", 0) == (keys.by_secret(secret), secret)
    assert [key.rate_limit for key in keys.all()] == [5]
    keys.revoke("codex")
    assert keys.for_program("codex", 0)[1] != secret
    assert keys.by_secret(secret).revoked


def test_a_programs_key_leaves_the_owners_own_and_another_address_alone(keys):
    own = keys.add("frigate")
    for _ in range(2):
        names = [keys.for_program("frigate", 0, f"192.168.1.{host}")[0].name for host in (7, 8)]
        assert names == ["frigate-2", "frigate-3"]
    assert keys.for_program("frigate", 0)[0].name == "frigate-2"
    assert not keys.by_secret(own).revoked
    assert len(keys.all()) == 3
