-- What corrections and actors add to looks.sql. In `updates`, a correction has the negative of its number as `look`.

-- `outcome`, `near_miss` and `has_winner` say what stands. `overruled` is set once that is not the decision's own.
ALTER TABLE experiments ADD COLUMN corrections BLOB;
ALTER TABLE experiments ADD COLUMN overruled INTEGER NOT NULL DEFAULT 0;
ALTER TABLE experiments ADD COLUMN review BLOB;
CREATE INDEX corrected ON experiments (started, stream, number) WHERE corrections NOT NULL;
CREATE INDEX reviews ON experiments (started, stream, number) WHERE review NOT NULL;

-- From the changelog, like `plans`.
CREATE TABLE actors (
    stream TEXT,
    experiment_id TEXT,
    started_by TEXT,
    finished_by TEXT,
    PRIMARY KEY (stream, experiment_id)
) WITHOUT ROWID;
