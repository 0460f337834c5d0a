-- since_0_2.sql goes on from here. Change LAYOUT in database.py with either, or with what is packed into them,
-- and add to migration.py.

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
    near_miss INTEGER NOT NULL DEFAULT 0,
    started INTEGER,
    ended INTEGER,
    level_partition INTEGER,
    level_offset INTEGER,
    decision_partition INTEGER,
    decision_offset INTEGER,
    id_length INTEGER,
    searched TEXT,
    mismatch TEXT,
    level BLOB,
    has_winner INTEGER NOT NULL DEFAULT 0
);
CREATE UNIQUE INDEX by_name ON experiments (stream, experiment_id);
CREATE INDEX by_number ON experiments (stream, number);
CREATE INDEX by_time ON experiments (started, stream, number, searched);
CREATE INDEX by_stream ON experiments (stream, started, number);
CREATE INDEX by_outcome ON experiments (outcome, started, stream, number);
CREATE INDEX near_misses ON experiments (started, stream, number) WHERE near_miss;
CREATE INDEX running ON experiments (stream, started) WHERE outcome = 'pending' AND waits = 0;
CREATE INDEX mismatched ON experiments (stream) WHERE outcome = 'pending' AND mismatch IS NOT NULL;

-- From the changelog, since no record has an experiment's plan. `stored` is in the worker's format.
CREATE TABLE plans (stream TEXT, experiment_id TEXT, stored BLOB);
CREATE UNIQUE INDEX plans_by_name ON plans (stream, experiment_id);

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

-- A notice with no stream has an empty one. `ordinal` counts a stream's own of one kind.
CREATE TABLE notices (
    id INTEGER PRIMARY KEY,
    stream TEXT,
    kind TEXT,
    ordinal INTEGER,
    experiment_id TEXT,
    published_at INTEGER,
    partition INTEGER,
    offset INTEGER,
    packed BLOB
);
CREATE INDEX notices_by_stream ON notices (stream, kind, ordinal);
CREATE INDEX notices_by_experiment ON notices (stream, experiment_id);
CREATE INDEX refusals ON notices (stream, published_at) WHERE kind = 'refusal';
