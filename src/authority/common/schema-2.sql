-- From version 1 to 2. `tables.rs` adds the triggers that keep `shares` up to date.

-- When the app's session that made the launch token was issued. Null counts as long ago.
ALTER TABLE launch_tokens ADD COLUMN session_issued_at INTEGER;
ALTER TABLE agents ADD COLUMN session_issued_at INTEGER;

-- Where the agent says that it can be reached, and when it last said that it is alive.
ALTER TABLE agents ADD COLUMN endpoint TEXT;
ALTER TABLE agents ADD COLUMN heartbeat_at INTEGER;
CREATE INDEX agents_by_heartbeat ON agents (heartbeat_at) WHERE heartbeat_at IS NOT NULL;

-- When the token of the chain's first agent was issued. Null counts as long ago.
ALTER TABLE delegations ADD COLUMN root_issued_at INTEGER;

ALTER TABLE spent ADD COLUMN owner TEXT;

-- The AgentWrit tokens that are in date, so that a revocation by id can end with its token. It needs
-- no limit of its own: a row comes with an agent, a delegation, a revocation or a sign-in.
CREATE TABLE issued_tokens (
    token_id   TEXT PRIMARY KEY,
    signer     TEXT NOT NULL,
    expires_at INTEGER NOT NULL
) STRICT, WITHOUT ROWID;

CREATE INDEX issued_tokens_by_expiry ON issued_tokens (expires_at);

-- Whose share each revocation counts against. It bans nothing: only the revocation itself does.
CREATE TABLE revocation_owners (
    token_id TEXT PRIMARY KEY,
    owner    TEXT,
    -- When the revocation's record ends.
    ends_at  INTEGER NOT NULL
) STRICT, WITHOUT ROWID;

CREATE INDEX revocation_owners_by_end ON revocation_owners (ends_at);

-- How many rows each owner has in each shared table.
CREATE TABLE shares (
    table_name TEXT NOT NULL,
    -- An app's id or a member's node id. Empty for the admin and the agents that it launched.
    owner      TEXT NOT NULL,
    held       INTEGER NOT NULL,
    PRIMARY KEY (table_name, owner)
) STRICT, WITHOUT ROWID;
