-- The change log: every real change to a record, in the order it was applied.

CREATE TABLE freshet.change_log_state (
    author uuid NOT NULL DEFAULT gen_random_uuid(), -- of the changes made in this database
    -- Transaction ids mean something only in the cluster that gave them out.
    cluster bigint NOT NULL,
    epoch uuid NOT NULL DEFAULT gen_random_uuid(), -- cursors of another epoch have expired
    singleton boolean PRIMARY KEY DEFAULT true CHECK (singleton)
);
INSERT INTO freshet.change_log_state (cluster) SELECT system_identifier FROM pg_control_system();

-- One entry holds the changes that one write made to one entity.
CREATE TABLE freshet.change_log (
    tick bigint NOT NULL, -- of the clock; orders the changes to any one record
    xid bigint NOT NULL DEFAULT pg_current_xact_id()::text::bigint,
    logged_at timestamptz NOT NULL DEFAULT clock_timestamp(),
    first_id uuid NOT NULL, -- a change's id is this plus its ordinal, from 0
    author uuid NOT NULL,
    size integer NOT NULL, -- the number of changes
    source text COLLATE "C" NOT NULL,
    entity text NOT NULL,
    columns text[],
    -- A JSON array of [record id, insert, values, before, id, author]. The values
    -- are an object, or an array that goes by "columns". What follows them may be
    -- missing; the last two are of a change that was merged from another site.
    -- It is text so that the server does not parse it on the way in.
    changes text NOT NULL,
    PRIMARY KEY (source, tick)
);
CREATE INDEX change_log_xid ON freshet.change_log (source, xid) INCLUDE (tick);

DO $$ BEGIN
    ALTER TABLE freshet.change_log ALTER changes SET COMPRESSION lz4;
EXCEPTION WHEN feature_not_supported THEN
    -- The built-in compression would take longer than the write that is logged.
    ALTER TABLE freshet.change_log ALTER changes SET STORAGE EXTERNAL;
END $$;

-- The greatest transaction id among a source's pruned entries.
CREATE TABLE freshet.change_log_horizons (
    source text PRIMARY KEY,
    xid bigint NOT NULL
);

-- Entries from this transaction id on are kept, whatever their age.
CREATE TABLE freshet.change_log_holds (
    source text PRIMARY KEY,
    xid bigint NOT NULL,
    cursor text NOT NULL
);

-- A hybrid logical clock: Unix milliseconds times 4,096, plus a counter. These
-- are the 60 leading bits of a UUIDv7, without its version.
CREATE SEQUENCE freshet.clock;

CREATE FUNCTION freshet.wall_clock() RETURNS timestamptz
LANGUAGE sql AS 'SELECT clock_timestamp()';

-- Returns a tick that is later than every earlier one and than "seen".
CREATE FUNCTION freshet.tick(seen bigint DEFAULT 0) RETURNS bigint
LANGUAGE plpgsql AS $$
DECLARE
    tick bigint := greatest(seen + 1, floor(extract(epoch FROM freshet.wall_clock()) * 1000)::bigint << 12);
BEGIN
    -- Rolling the block back releases the lock at once, instead of at commit,
    -- and undoes neither the sequence nor the variable.
    BEGIN
        PERFORM pg_advisory_xact_lock(hashtextextended('freshet.clock', 0));
        tick := setval('freshet.clock', greatest(tick, nextval('freshet.clock')));
        RAISE SQLSTATE 'FRCLK';
    EXCEPTION WHEN SQLSTATE 'FRCLK' THEN
        RETURN tick;
    END;
END $$;

-- Returns a new UUIDv7 of a tick, with 20 zero bits at its end for ordinals.
CREATE FUNCTION freshet.tick_id(tick bigint) RETURNS uuid
LANGUAGE sql AS $$
    SELECT (lpad(to_hex(tick >> 12), 12, '0') || '7' || lpad(to_hex(tick & 4095), 3, '0')
            || substr(gen_random_uuid()::text, 20, 12) || '00000')::uuid
$$;

-- Logs one entry and returns the id of its first change. The caller has
-- already written or locked the records.
CREATE FUNCTION freshet.append_changes(source text, entity text, size integer, changes text,
                                       seen bigint DEFAULT 0, columns text[] DEFAULT NULL)
RETURNS uuid LANGUAGE plpgsql AS $$
DECLARE
    tick bigint := freshet.tick(seen);
    first_id uuid := freshet.tick_id(tick);
BEGIN
    INSERT INTO freshet.change_log (tick, first_id, author, size, source, entity, columns, changes)
    VALUES (tick, first_id, (SELECT author FROM freshet.change_log_state WHERE singleton), size, source, entity, columns, changes);
    RETURN first_id;
END $$;

-- Logs one change and returns its id. "new_values" has the changed columns as
-- to_jsonb gives them in UTC, and "old_values" what the json columns among
-- them held before.
CREATE FUNCTION freshet.log_change(source text, entity text, id text, is_insert boolean, new_values jsonb, old_values jsonb DEFAULT NULL)
RETURNS uuid LANGUAGE sql AS $$
    SELECT freshet.append_changes(source, entity, 1,
        jsonb_build_array(jsonb_build_array(id, is_insert, new_values, old_values))::text)
$$;

CREATE VIEW freshet.changes AS
SELECT coalesce(c.change ->> 4, left(l.first_id::text, 31) || lpad(to_hex(c.n - 1), 5, '0'))::uuid AS id,
       coalesce((c.change ->> 5)::uuid, l.author) AS author,
       l.logged_at, l.source COLLATE "default" AS source, l.entity,
       c.change ->> 0 AS record_id, (c.change ->> 1)::boolean AS inserted,
       CASE jsonb_typeof(c.change -> 2) WHEN 'object' THEN c.change -> 2 ELSE (
           SELECT jsonb_object_agg(name, c.change -> 2 -> (place - 1)::integer) FROM unnest(l.columns) WITH ORDINALITY u (name, place))
       END AS fields
FROM freshet.change_log l, jsonb_array_elements(l.changes::jsonb) WITH ORDINALITY c (change, n);

-- The log in the shapes that dimple_db keeps it in.
CREATE VIEW freshet.zv_metadata AS
SELECT 'database_uuid' AS key, author::text AS value FROM freshet.change_log_state;

CREATE VIEW freshet.zv_change AS
SELECT id, author AS author_id, entity AS entity_type, record_id AS entity_id, true AS merged
FROM freshet.changes;

CREATE VIEW freshet.zv_change_field AS
SELECT c.id AS change_id, f.key AS field_name, f.value AS field_value
FROM freshet.changes c, jsonb_each_text(c.fields) f;
