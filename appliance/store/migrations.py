"""The database's format, as the steps that build it. Its version is the number of steps applied.

A released step is never edited: append another.
"""

MIGRATIONS: list[list[str]] = [
    [
        """CREATE TABLE keys (
            id TEXT PRIMARY KEY,
            name TEXT NOT NULL,
            secret_hash BLOB NOT NULL,
            owner INTEGER NOT NULL,
            created REAL NOT NULL,
            expires REAL,
            revoked REAL,
            models TEXT,
            rate_limit INTEGER,
            address TEXT,
            tools TEXT NOT NULL DEFAULT '[]',
            private_cache INTEGER NOT NULL DEFAULT 0
        )""",
        "CREATE UNIQUE INDEX live_key_names ON keys (name) WHERE revoked IS NULL",
        "CREATE TABLE secrets (name TEXT PRIMARY KEY, value BLOB NOT NULL)",
        "CREATE TABLE downloads (path TEXT PRIMARY KEY, size INTEGER NOT NULL)",
        """CREATE TABLE conversations (
            owner TEXT NOT NULL,
            id TEXT NOT NULL,
            title TEXT NOT NULL,
            updated REAL NOT NULL,
            size INTEGER NOT NULL,
            words TEXT NOT NULL,
            body BLOB NOT NULL,
            PRIMARY KEY (owner, id)
        )""",
        """CREATE TABLE usage (
            day TEXT NOT NULL,
            key_id TEXT NOT NULL,
            model TEXT NOT NULL,
            token_type TEXT NOT NULL,
            end_user TEXT NOT NULL,
            requests INTEGER NOT NULL,
            prompt_tokens INTEGER NOT NULL,
            completion_tokens INTEGER NOT NULL,
            PRIMARY KEY (day, key_id, model, token_type, end_user)
        )""",
    ],
]
