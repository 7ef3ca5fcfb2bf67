-- A detection's magnitude from its amplitudes, and the lines of its P waves by sensor, as JSON.
ALTER TABLE detections ADD COLUMN magnitude REAL;
ALTER TABLE detections ADD COLUMN motions TEXT NOT NULL DEFAULT '{}';
