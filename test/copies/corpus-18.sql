CREATE TABLE virtual (n int, twice int GENERATED ALWAYS AS (n * 2) VIRTUAL, id uuid DEFAULT uuidv7());
CREATE TABLE bookings (room int, during int4range, PRIMARY KEY (room, during WITHOUT OVERLAPS));
CREATE TABLE unenforced (n int CHECK (n > 0) NOT ENFORCED, parent int REFERENCES parent NOT ENFORCED, later int);
ALTER TABLE unenforced ADD CONSTRAINT later_is_set NOT NULL later NOT VALID;
