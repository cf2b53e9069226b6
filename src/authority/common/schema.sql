-- Beside the tables that a sidecar has too. A row with `expires_at` is purged after that second.

CREATE TABLE signing_keys (
    node_id      TEXT PRIMARY KEY,
    -- The highest max_ttl that it has signed under.
    longest_life INTEGER NOT NULL,
    -- Null for the current key.
    expires_at   INTEGER
) STRICT;

CREATE TABLE apps (
    app_id      TEXT PRIMARY KEY,
    name        TEXT NOT NULL,
    client_id   TEXT NOT NULL UNIQUE,
    -- SHA-256 of 256 random bits.
    secret_hash BLOB NOT NULL,
    -- Separated by spaces, as below.
    scopes      TEXT NOT NULL,
    token_ttl   INTEGER NOT NULL,
    is_active   INTEGER NOT NULL,
    created_at  INTEGER NOT NULL,
    updated_at  INTEGER NOT NULL
) STRICT;

CREATE UNIQUE INDEX active_names ON apps (name) WHERE is_active;

CREATE TABLE launch_tokens (
    hash       BLOB PRIMARY KEY,
    app_id     TEXT,
    scopes     TEXT NOT NULL,
    max_ttl    INTEGER NOT NULL,
    single_use INTEGER NOT NULL,
    expires_at INTEGER NOT NULL
) STRICT;

CREATE TABLE agents (
    agent_id   TEXT PRIMARY KEY,
    app_id     TEXT,
    public_key BLOB NOT NULL,
    expires_at INTEGER NOT NULL
) STRICT;

-- Nonces, and the ids of signed calls.
CREATE TABLE spent (
    id         BLOB PRIMARY KEY,
    expires_at INTEGER NOT NULL
) STRICT;

CREATE TABLE delegations (
    token_id   TEXT PRIMARY KEY,
    -- The app of the chain's first agent.
    app_id     TEXT,
    -- The parent's expiry, which no renewal passes.
    not_after  INTEGER NOT NULL,
    expires_at INTEGER NOT NULL
) STRICT;

-- AgentWrit's audit events, each as it is served.
CREATE TABLE history (
    seq        INTEGER PRIMARY KEY,
    at_micros  INTEGER NOT NULL,
    event_type TEXT NOT NULL,
    agent_id   TEXT NOT NULL,
    task_id    TEXT NOT NULL,
    outcome    TEXT NOT NULL,
    hash       TEXT NOT NULL,
    event      TEXT NOT NULL
) STRICT;

CREATE INDEX history_by_type ON history (event_type);
CREATE INDEX history_by_agent ON history (agent_id);
CREATE INDEX history_by_task ON history (task_id);

-- HearthNet tokens.
CREATE TABLE community_tokens (
    token_id     TEXT PRIMARY KEY,
    subject      TEXT NOT NULL,
    requested_by TEXT NOT NULL,
    signer       TEXT NOT NULL,
    is_revoked   INTEGER NOT NULL,
    expires_at   INTEGER NOT NULL
) STRICT;

CREATE TABLE community_events (
    lamport    INTEGER PRIMARY KEY AUTOINCREMENT,
    event_type TEXT NOT NULL,
    event      TEXT NOT NULL,
    expires_at INTEGER NOT NULL
) STRICT;
