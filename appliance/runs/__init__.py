"""Work that outlives a connection and a power cut: workflows, chat runs and replay records."""
