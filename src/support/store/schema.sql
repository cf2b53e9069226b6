CREATE TABLE revocations (
    seq        INTEGER PRIMARY KEY,
    -- Fingerprint of level, target, reach and signed_by.
    id         BLOB NOT NULL UNIQUE,
    level      TEXT NOT NULL,
    target     TEXT NOT NULL,
    -- 'all', or 'issuer:', 'community:' or 'signer:' and a name.
    reach      TEXT NOT NULL,
    reason     TEXT,
    source     TEXT NOT NULL,
    revoked_at INTEGER NOT NULL,
    -- An operator's node id and signature, if one has signed.
    signed_by  TEXT,
    signature  TEXT
) STRICT;

CREATE TABLE totals (
    -- Fingerprint of signer and token id.
    account    BLOB PRIMARY KEY,
    -- Calls made, plus those that a running sidecar holds in hand.
    reserved   INTEGER NOT NULL,
    expires_at INTEGER NOT NULL
) STRICT, WITHOUT ROWID;

CREATE INDEX totals_by_expiry ON totals (expires_at);

CREATE TABLE facts (
    name  TEXT PRIMARY KEY,
    value ANY NOT NULL
) STRICT, WITHOUT ROWID;
