"""The owner's standing rules: which key may run which tool without a person's yes to each call."""

from appliance.store.database import Database


class ToolRules:
    """A rule names the tool's table in tools.toml too, so that another server's tool never inherits it."""

    def __init__(self, database: Database) -> None:
        self._execute = database.execute

    def allows(self, account: str, source: str, tool: str) -> bool:
        query = "SELECT 1 FROM tool_rules WHERE owner = ? AND source = ? AND tool = ?"
        return bool(self._execute(query, account, source, tool))

    def tools_of(self, account: str) -> list[str]:
        query = "SELECT tool FROM tool_rules WHERE owner = ? ORDER BY tool"
        return [row["tool"] for row in self._execute(query, account)]

    def add(self, account: str, source: str, tool: str) -> None:
        self._execute("INSERT OR REPLACE INTO tool_rules VALUES (?, ?, ?)", account, source, tool)

    def forget(self, source: str, tool: str | None = None) -> None:
        """Every key's rules for a source, or for one of its tools."""
        self._execute("DELETE FROM tool_rules WHERE source = ? AND tool = coalesce(?, tool)", source, tool)

    def remove(self, account: str, tool: str) -> None:
        self._execute("DELETE FROM tool_rules WHERE owner = ? AND tool = ?", account, tool)
