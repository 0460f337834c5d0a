-- Why a connector cannot start or decide an experiment. One that has not started has no row in `experiments`.
CREATE TABLE stalls (stream TEXT, experiment_id TEXT, stall TEXT, PRIMARY KEY (stream, experiment_id)) WITHOUT ROWID;
