-- 1 for a revision that repeats the one before, to give a rejected event another turn.
ALTER TABLE revisions ADD COLUMN retried INTEGER NOT NULL DEFAULT 0;

-- From this format on, `revisions.body`, `pick_results.picks` and `densities.result` are text while they are
-- new, and a zlib blob of that text once archived. Read them through `unzipped()`; see retention.py.

-- Events that a sensor was near enough to pick, since its last pick. The last two columns are revisions: that
-- of the last pick, and that by which the silence was no longer chance.
CREATE TABLE missed_picks (
    sensor TEXT PRIMARY KEY,
    events INTEGER NOT NULL,
    heard INTEGER NOT NULL,
    quiet INTEGER
) WITHOUT ROWID;
-- A sensor that an earlier release called silent stays so until it gives a pick.
INSERT INTO missed_picks SELECT subject, 1000000000, 0, 0 FROM alerts WHERE kind = 'silent_sensor' AND active;

-- A row for each hour that has had events. Any change to one of them is counted, and voids the summary.
CREATE TABLE event_hours (hour INTEGER PRIMARY KEY, changes INTEGER NOT NULL DEFAULT 0, summary TEXT);
CREATE INDEX event_hours_void ON event_hours (hour) WHERE summary IS NULL;
-- Inserting a time here marks its hour as changed. The offset makes times before 1970 round down too.
CREATE VIEW changed_times AS SELECT NULL time;
CREATE TRIGGER mark_hour INSTEAD OF INSERT ON changed_times BEGIN
    INSERT INTO event_hours (hour)
    SELECT start FROM (SELECT (CAST(new.time AS INTEGER) + 3600000000) / 3600 * 3600 - 3600000000 start)
    WHERE NOT EXISTS (SELECT 1 FROM event_hours WHERE hour = start);
    UPDATE event_hours SET changes = changes + 1, summary = NULL
    WHERE hour = (CAST(new.time AS INTEGER) + 3600000000) / 3600 * 3600 - 3600000000;
END;
INSERT INTO changed_times SELECT DISTINCT (CAST(time AS INTEGER) + 3600000000) / 3600 * 3600 - 3600000000 FROM events;
CREATE TRIGGER hour_of_new_event AFTER INSERT ON events BEGIN
    INSERT INTO changed_times VALUES (new.time);
END;
CREATE TRIGGER hour_of_changed_event AFTER UPDATE ON events BEGIN
    INSERT INTO changed_times SELECT old.time UNION SELECT new.time;
END;
CREATE TRIGGER hour_of_deleted_event AFTER DELETE ON events BEGIN
    INSERT INTO changed_times VALUES (old.time);
END;
CREATE TRIGGER hour_of_superseded_event AFTER UPDATE OF event ON detections BEGIN
    INSERT INTO changed_times SELECT time FROM events WHERE id = new.id;
END;

-- So that no search for something rare reads the whole record.
CREATE INDEX events_by_magnitude ON events (magnitude, time) WHERE magnitude IS NOT NULL;
CREATE INDEX events_by_place ON events (x, y, z) WHERE x IS NOT NULL;
CREATE INDEX events_by_depth ON events (z) WHERE z IS NOT NULL;
CREATE INDEX events_blasts ON events (time) WHERE kind = 'blast';
CREATE INDEX alerts_by_kind ON alerts (kind);
CREATE INDEX alerts_by_state ON alerts (state);
CREATE INDEX alerts_by_update ON alerts (updated);
CREATE INDEX densities_by_hand ON densities (seq) WHERE by_hand;
