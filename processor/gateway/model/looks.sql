-- What planned tests' looks add to schema.sql. A file of release 0.2 is migrated with the same statements.

-- `looks` is what the updates come to. `advice` and `concern` are those of the latest, and stay after the decision.
ALTER TABLE experiments ADD COLUMN looks BLOB;
ALTER TABLE experiments ADD COLUMN advice TEXT;
ALTER TABLE experiments ADD COLUMN concern TEXT;
ALTER TABLE experiments ADD COLUMN look_refusal TEXT;
ALTER TABLE experiments ADD COLUMN refused_at INTEGER NOT NULL DEFAULT -1;
CREATE INDEX advised ON experiments (advice, started, stream, number) WHERE outcome = 'pending' AND advice NOT NULL;
CREATE INDEX concerns ON experiments (concern, stream, number) WHERE outcome = 'pending' AND concern NOT NULL;

CREATE TABLE updates (
    partition INTEGER,
    offset INTEGER,
    stream TEXT,
    number INTEGER,
    look INTEGER,
    published_at INTEGER,
    packed BLOB
);
CREATE UNIQUE INDEX updates_in_order ON updates (partition, offset);
CREATE UNIQUE INDEX updates_by_look ON updates (stream, number, look);
