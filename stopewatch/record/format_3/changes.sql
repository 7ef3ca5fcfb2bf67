-- Changes that an engineer has accepted as the new normal. `version` is the filter's step that took one in.
CREATE TABLE acceptances (track INTEGER PRIMARY KEY, version INTEGER);
CREATE INDEX acceptances_by_version ON acceptances (version);

-- For each change that has raised an alert: the residuals of the rays through it and of the others, as JSON.
CREATE TABLE timelines (track INTEGER PRIMARY KEY, spans TEXT NOT NULL);

-- One event under two ids. `id` came later, and was only located; `first` is in the model.
CREATE TABLE twins (id TEXT PRIMARY KEY, first TEXT NOT NULL) WITHOUT ROWID;
CREATE INDEX twins_by_first ON twins (first);

-- A revision, placed again in a later model. `events` is how many that model held.
CREATE TABLE relocations (seq INTEGER PRIMARY KEY, events INTEGER NOT NULL, location TEXT);

-- The last step of a release whose steps cannot be replayed; see upgrade.py.
INSERT INTO meta SELECT 'last_old_step', version FROM batches ORDER BY version DESC LIMIT 1;
