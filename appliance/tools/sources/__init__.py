"""The owner's tools: HTTP endpoints and MCP servers."""
