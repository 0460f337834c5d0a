-- What has been added to schema.sql since release 0.2. A file of that release is migrated with the same statements.

-- `looks` is what the updates come to. `advice` and `concern` are those of the latest, and stay after the decision.
ALTER TABLE experiments ADD COLUMN looks BLOB;
ALTER TABLE experiments ADD COLUMN advice TEXT;
ALTER TABLE experiments ADD COLUMN concern TEXT;
ALTER TABLE experiments ADD COLUMN look_refusal TEXT;
ALTER TABLE experiments ADD COLUMN refused_at INTEGER NOT NULL DEFAULT -1;
CREATE INDEX advised ON experiments (advice, started, stream, number) WHERE outcome = 'pending' AND advice NOT NULL;
CREATE INDEX concerns ON experiments (concern, stream, number) WHERE outcome = 'pending' AND concern NOT NULL;

-- A correction has the negative of its number as `look`. `packed` is compressed.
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

-- Why a connector cannot start or decide an experiment. One that has not started has no row in `experiments`.
CREATE TABLE stalls (stream TEXT, experiment_id TEXT, stall TEXT, PRIMARY KEY (stream, experiment_id)) WITHOUT ROWID;

-- `answered_at` is the offset of its latest input that gave a level, a decision, a look or a correction.
-- `charge` is what it has cost its stream's budget for good, once it has ended.
ALTER TABLE experiments ADD COLUMN is_retest INTEGER NOT NULL DEFAULT 0;
ALTER TABLE experiments ADD COLUMN backfill INTEGER NOT NULL DEFAULT 0;
ALTER TABLE experiments ADD COLUMN answered_at INTEGER NOT NULL DEFAULT -1;
ALTER TABLE experiments ADD COLUMN charge REAL NOT NULL DEFAULT 0;
ALTER TABLE experiments ADD COLUMN wins_by_correction INTEGER NOT NULL DEFAULT 0;
ALTER TABLE experiments ADD COLUMN caught_harm INTEGER NOT NULL DEFAULT 0;
CREATE INDEX by_end ON experiments (ended, started) WHERE ended NOT NULL;
CREATE INDEX winners ON experiments (started, stream, number) WHERE has_winner;
CREATE INDEX harms_caught ON experiments (started, stream, number) WHERE caught_harm;
CREATE INDEX waiting ON experiments (stream, started) WHERE outcome = 'pending' AND waits;
CREATE INDEX unstarted ON experiments (stream) WHERE held AND number IS NULL;

-- A refusal is mended by a later answer about the same experiment. `input_offset` is that of the notice's event.
ALTER TABLE notices ADD COLUMN input_offset INTEGER;
ALTER TABLE notices ADD COLUMN is_mended INTEGER NOT NULL DEFAULT 0;
DROP INDEX refusals;
CREATE INDEX unmended ON notices (stream, experiment_id, published_at, input_offset) WHERE kind = 'refusal' AND NOT is_mended;

-- What summaries.py works out for a planned test that has ended. Only a win has `won_on` and a lift.
ALTER TABLE experiments ADD COLUMN needs_summary INTEGER NOT NULL DEFAULT 0;
ALTER TABLE experiments ADD COLUMN won_on TEXT;
ALTER TABLE experiments ADD COLUMN lift BLOB;
ALTER TABLE experiments ADD COLUMN users_saved INTEGER NOT NULL DEFAULT 0;
ALTER TABLE experiments ADD COLUMN users_allowed INTEGER NOT NULL DEFAULT 0;
CREATE INDEX unsummarised ON experiments (id) WHERE needs_summary;
CREATE INDEX early_stops ON experiments (started, stream, number, backfill, users_saved, users_allowed) WHERE users_saved;

-- What priors are fitted to: a row for each variant on each goal. `is_first` marks one for each test and metric.
CREATE TABLE lifts (id INTEGER, metric TEXT, z_step INTEGER, error_step INTEGER, stream TEXT, is_first INTEGER);
CREATE INDEX lifts_by_experiment ON lifts (id);
CREATE INDEX lifts_by_cell ON lifts (metric, z_step, error_step, stream, is_first);
