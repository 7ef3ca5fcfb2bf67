-- Times are seconds since 1970 unless a column says otherwise.

CREATE TABLE meta (key TEXT PRIMARY KEY, value TEXT NOT NULL) WITHOUT ROWID;

-- Every accepted body, never changed. `seq` is the order of processing.
CREATE TABLE revisions (
    seq INTEGER PRIMARY KEY AUTOINCREMENT,
    id TEXT NOT NULL,
    received REAL NOT NULL,
    picks INTEGER NOT NULL,
    body TEXT NOT NULL
);

CREATE INDEX revisions_by_id ON revisions (id);

CREATE TABLE events (
    id TEXT NOT NULL UNIQUE,
    seq INTEGER NOT NULL,                -- of the current revision
    revision INTEGER NOT NULL DEFAULT 1,
    status TEXT NOT NULL DEFAULT 'pending',
    counted INTEGER NOT NULL DEFAULT 0,  -- some revision, or its twin from waveforms, is in the model
    crashes INTEGER NOT NULL DEFAULT 0,  -- starts of the assimilator that found it first in line
    time REAL NOT NULL,                  -- of its first arrivals
    kind TEXT NOT NULL,
    magnitude REAL,
    energy REAL,
    x REAL, y REAL, z REAL,
    location TEXT,
    reason TEXT,
    initial_rms REAL,
    rms REAL,
    used INTEGER,                        -- picks
    model_version INTEGER
);
CREATE INDEX events_by_time ON events (time, id);
CREATE INDEX events_by_status ON events (status, time, id);
CREATE INDEX events_pending ON events (seq) WHERE status = 'pending';
CREATE INDEX events_by_version ON events (model_version);

-- For each pick of a processed revision: [disposition, initial residual, residual].
CREATE TABLE pick_results (seq INTEGER PRIMARY KEY, picks TEXT NOT NULL);

-- Only for the newest revisions; see rays.py.
CREATE TABLE rays (seq INTEGER PRIMARY KEY, paths BLOB NOT NULL);

CREATE TABLE counts (status TEXT PRIMARY KEY, count INTEGER NOT NULL) WITHOUT ROWID;
INSERT INTO counts VALUES ('pending', 0), ('assimilated', 0), ('rejected', 0);
CREATE TRIGGER count_new AFTER INSERT ON events BEGIN
    UPDATE counts SET count = count + 1 WHERE status = new.status;
END;
CREATE TRIGGER count_moved AFTER UPDATE OF status ON events BEGIN
    UPDATE counts SET count = count - 1 WHERE status = old.status;
    UPDATE counts SET count = count + 1 WHERE status = new.status;
END;

CREATE TABLE last_picks (sensor TEXT PRIMARY KEY, seq INTEGER NOT NULL, time REAL NOT NULL) WITHOUT ROWID;

-- A row for each step of the filter. `entries` lists [seq, generation of the tables].
CREATE TABLE batches (version INTEGER PRIMARY KEY, entries TEXT NOT NULL);
-- The inputs of the steps since the checkpoint.
CREATE TABLE replay (version INTEGER PRIMARY KEY, inputs BLOB NOT NULL);
-- Tables are built from the mean model of `version`. Only the newest generation keeps its `recipe`.
CREATE TABLE generations (number INTEGER PRIMARY KEY, version INTEGER NOT NULL, events INTEGER NOT NULL, recipe BLOB);

-- Changes to the mine. The last three columns are null until one comes into force.
CREATE TABLE amendments (
    number INTEGER PRIMARY KEY AUTOINCREMENT,
    id TEXT NOT NULL UNIQUE,
    subject TEXT NOT NULL,
    time REAL,
    body TEXT NOT NULL,                  -- less its bulk
    digest TEXT NOT NULL,
    received REAL NOT NULL,
    declared_by TEXT,
    bulk TEXT NOT NULL,                  -- its triangles, or its model
    version INTEGER,                     -- a step of the filter that has no events
    seq INTEGER,                         -- of the newest revision then
    nodes BLOB
);
CREATE INDEX amendments_by_version ON amendments (version);
CREATE INDEX amendments_by_seq ON amendments (seq);

-- Row 0 is the present model, and the others are its history.
CREATE TABLE models (
    slot INTEGER PRIMARY KEY,
    version INTEGER NOT NULL,
    time REAL,
    tag TEXT NOT NULL,
    fields BLOB NOT NULL
);
CREATE TABLE zone_series (
    zone TEXT NOT NULL,
    slot INTEGER NOT NULL,
    time REAL NOT NULL,
    change REAL NOT NULL,
    change_std REAL NOT NULL,
    detectable REAL NOT NULL,
    events_per_hour INTEGER NOT NULL,
    PRIMARY KEY (zone, slot)
) WITHOUT ROWID;

CREATE TABLE alerts (
    number INTEGER PRIMARY KEY,
    id TEXT NOT NULL UNIQUE,
    kind TEXT NOT NULL,
    subject TEXT NOT NULL,               -- with `kind`, what the alert is about
    state TEXT NOT NULL,
    level TEXT NOT NULL,
    active INTEGER NOT NULL,
    raised REAL NOT NULL,
    updated REAL NOT NULL,
    cleared REAL,
    shelved_until REAL,
    announced REAL,                      -- the size that the last notice gave
    details TEXT NOT NULL
);
CREATE UNIQUE INDEX alerts_open ON alerts (kind, subject) WHERE state != 'closed';
CREATE INDEX alerts_by_subject ON alerts (kind, subject);

CREATE TABLE notices (
    seq INTEGER PRIMARY KEY AUTOINCREMENT,
    id TEXT NOT NULL,
    alert_id TEXT NOT NULL,
    time REAL NOT NULL,
    action TEXT NOT NULL,
    who TEXT,
    why TEXT,
    alert TEXT NOT NULL                  -- as it stood then
);
CREATE INDEX notices_by_alert ON notices (alert_id);

CREATE TABLE outbox (
    webhook TEXT NOT NULL,
    notice INTEGER NOT NULL,
    attempts INTEGER NOT NULL DEFAULT 0,
    due REAL NOT NULL DEFAULT 0,
    error TEXT,
    PRIMARY KEY (webhook, notice)
) WITHOUT ROWID;

CREATE TABLE tokens (
    hash TEXT PRIMARY KEY,
    name TEXT NOT NULL,
    scopes TEXT NOT NULL,
    created REAL NOT NULL,
    revoked REAL
) WITHOUT ROWID;

-- The full location probability of a revision. `result` is null while it waits.
CREATE TABLE densities (seq INTEGER PRIMARY KEY, likelihood TEXT NOT NULL, by_hand INTEGER NOT NULL, result TEXT);
CREATE INDEX densities_waiting ON densities (by_hand DESC, seq) WHERE result IS NULL;
