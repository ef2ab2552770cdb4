"""A scripted server whose tools are managed through the admin routes."""

from contextlib import contextmanager

from appliance.access.home_proof import proof_headers
from tests.support.peers.mcp_double import McpDouble
from tests.support.scripted import ScriptedServer

SOURCES = "/admin/tools/sources"


class ToolBench(ScriptedServer):
    def add(self, local=False, **body):
        return self.http.post(SOURCES, json=body, headers=proof_headers(self.home) if local else {})

    def sources(self):
        return {each["name"]: each for each in self.http.get("/admin/tools?wait=*").json()["sources"]}

    def tool_names(self, source="mock"):
        return [tool["name"] for tool in self.sources()[source]["tools"]]

    def attempt(self, tool="mock_read", **body):
        response = self.http.post("/admin/tools/try", json={"tool": tool} | body)
        assert response.status_code == 200, response.text
        return response.json()

    @contextmanager
    def with_double(self):
        """It is named "mock". Afterwards tools.toml is empty."""
        with McpDouble() as double:
            try:
                assert self.add(text=double.url, name="mock").status_code == 201
                assert self.sources()["mock"]["state"] == "ready"
                yield double
            finally:
                self.home.tools.write_text("")
                assert not self.sources()
