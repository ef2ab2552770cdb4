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
        """CREATE TABLE responses (
            id TEXT PRIMARY KEY,
            owner TEXT NOT NULL,
            previous TEXT,
            used REAL NOT NULL,
            size INTEGER NOT NULL
        )""",
        "CREATE INDEX responses_by_owner ON responses (owner, used, size)",
        "CREATE INDEX responses_by_age ON responses (used)",
        """CREATE TABLE response_bodies (
            id TEXT PRIMARY KEY REFERENCES responses ON DELETE CASCADE,
            response BLOB NOT NULL,
            inputs BLOB NOT NULL
        )""",
        """CREATE TABLE response_items (
            item TEXT PRIMARY KEY,
            id TEXT NOT NULL REFERENCES responses ON DELETE CASCADE
        )""",
        "CREATE INDEX items_by_response ON response_items (id)",
    ],
]
