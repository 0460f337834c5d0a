-- Change LAYOUT in database.py with this file, or with what is packed into it.

CREATE TABLE progress (only INTEGER PRIMARY KEY, packed BLOB);

CREATE TABLE streams (name TEXT PRIMARY KEY, packed BLOB) WITHOUT ROWID;

-- An experiment's level, decision and notices may come in any order. `started` is null until its level has.
CREATE TABLE experiments (
    id INTEGER PRIMARY KEY,
    stream TEXT NOT NULL,
    experiment_id TEXT NOT NULL,
    number INTEGER,
    outcome TEXT NOT NULL DEFAULT 'pending',
    held INTEGER NOT NULL DEFAULT 0,
    waits INTEGER NOT NULL DEFAULT 0,
    started INTEGER,
    decision_partition INTEGER,
    decision_offset INTEGER,
    id_length INTEGER,
    searched TEXT,
    level BLOB
);
CREATE UNIQUE INDEX by_name ON experiments (stream, experiment_id);
CREATE INDEX by_number ON experiments (stream, number);
CREATE INDEX by_time ON experiments (started, stream, number, searched);
CREATE INDEX by_stream ON experiments (stream, started, number);
CREATE INDEX by_outcome ON experiments (outcome, started, stream, number);

-- `label` is a digest of a name and a value.
CREATE TABLE labels (
    label BLOB,
    started INTEGER,
    stream TEXT,
    number INTEGER,
    id INTEGER,
    PRIMARY KEY (label, started, stream, number)
) WITHOUT ROWID;

-- In the order of the topic. `ordinal` counts a stream's own.
CREATE TABLE decisions (
    partition INTEGER,
    offset INTEGER,
    stream TEXT,
    ordinal INTEGER,
    packed BLOB,
    PRIMARY KEY (partition, offset)
) WITHOUT ROWID;
CREATE INDEX by_ordinal ON decisions (stream, ordinal);

-- A notice with no stream has an empty one.
CREATE TABLE notices (id INTEGER PRIMARY KEY, stream TEXT, ordinal INTEGER, packed BLOB);
CREATE INDEX notices_by_stream ON notices (stream, ordinal);
