-- Format 2 adds this to schema.sql. An `hour` is its start, in seconds since 1970.

-- How an event was found. One that the filter never gets has a negative `seq`.
ALTER TABLE revisions ADD COLUMN method TEXT NOT NULL DEFAULT 'picks';

-- Little-endian float32 samples in waveforms/<file>, from the sample `first`. Here times are nanoseconds.
CREATE TABLE spans (
    file TEXT NOT NULL,
    first INTEGER NOT NULL,
    sensor TEXT NOT NULL,
    channel TEXT NOT NULL,
    start INTEGER NOT NULL,
    stop INTEGER NOT NULL,
    rate REAL NOT NULL,
    count INTEGER NOT NULL,
    received REAL NOT NULL,
    PRIMARY KEY (file, first)
) WITHOUT ROWID;
CREATE INDEX spans_by_stop ON spans (stop);

-- Hours of noise and minutes of swarms whose samples have not all been looked at.
CREATE TABLE chores (
    kind TEXT NOT NULL,
    start INTEGER NOT NULL,
    stop INTEGER NOT NULL,
    touched REAL NOT NULL,
    PRIMARY KEY (kind, start)
) WITHOUT ROWID;

CREATE TABLE noise_stacks (hour INTEGER PRIMARY KEY, sums BLOB NOT NULL);
CREATE TABLE noise_links (
    sensor TEXT NOT NULL,
    hour INTEGER NOT NULL,
    earlier INTEGER NOT NULL,
    change REAL NOT NULL,
    variance REAL NOT NULL,
    clock REAL,
    clock_variance REAL,
    pairs INTEGER NOT NULL,
    PRIMARY KEY (hour, sensor, earlier)
) WITHOUT ROWID;
-- An hour with no value has no row.
CREATE TABLE noise_readings (
    sensor TEXT NOT NULL,
    hour INTEGER NOT NULL,
    change REAL NOT NULL,
    error REAL NOT NULL,
    clock REAL,
    clock_error REAL,
    pairs INTEGER NOT NULL,
    chain INTEGER NOT NULL,
    PRIMARY KEY (hour, sensor)
) WITHOUT ROWID;

CREATE TABLE detections (
    id TEXT NOT NULL UNIQUE,
    start REAL NOT NULL,
    peak REAL NOT NULL,
    stop REAL NOT NULL,
    strength REAL NOT NULL,
    sensors INTEGER NOT NULL,
    sub_events INTEGER NOT NULL,
    event TEXT,                          -- its id in the catalogue
    reason TEXT,                         -- why it has none
    amplitudes BLOB NOT NULL
);
CREATE INDEX detections_by_start ON detections (start);
