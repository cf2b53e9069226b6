-- What format version 1 had no room for, in postcard: a revocation's conditions, or a whole restore.
-- NULL for a revocation that version 1 could have stored.
ALTER TABLE revocations ADD COLUMN details BLOB;
-- Unix seconds. NULL for a record that does not end.
ALTER TABLE revocations ADD COLUMN ends_at INTEGER;
-- For a record with details: the id under which a peer of version 1 knows it, if one can.
ALTER TABLE revocations ADD COLUMN version_1_id BLOB;

CREATE INDEX revocations_by_end ON revocations (ends_at) WHERE ends_at IS NOT NULL;
CREATE INDEX revocations_by_version_1_id ON revocations (version_1_id) WHERE version_1_id IS NOT NULL;
