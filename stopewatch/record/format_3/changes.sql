-- Changes that an engineer has accepted as the new normal. `version` is null until the filter has taken one in.
CREATE TABLE acceptances (track INTEGER PRIMARY KEY, who TEXT NOT NULL, why TEXT NOT NULL, version INTEGER);
