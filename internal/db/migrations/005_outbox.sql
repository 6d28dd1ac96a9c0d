-- Local edits: the triggers that see them, and the outbox that holds them
-- until the source has them.

-- What an edit of each entity's table leads to.
CREATE TABLE freshet.watched (
    entity_id integer PRIMARY KEY REFERENCES freshet.entities ON DELETE CASCADE,
    mode text NOT NULL CHECK (mode IN ('read_only', 'write', 'local')),
    kinds text[] NOT NULL -- the operations that the source accepts
);

-- Operations. The jsonb values are by column name, as to_jsonb gives them in
-- UTC; the bytea ones are records as the source spelled them.
CREATE TABLE freshet.outbox (
    seq bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY, -- orders the operations of a record
    id uuid NOT NULL UNIQUE DEFAULT gen_random_uuid(),
    entity_id integer NOT NULL REFERENCES freshet.entities,
    source text NOT NULL, -- the entity's, so that one source's backlog costs the others nothing
    record_id text COLLATE "C" NOT NULL,
    kind text NOT NULL CHECK (kind IN ('create', 'update', 'delete')),
    temporary boolean NOT NULL DEFAULT false, -- a create that leaves the id to the source
    changes jsonb NOT NULL,
    before jsonb NOT NULL, -- what the changed columns held
    edited_at timestamptz NOT NULL DEFAULT clock_timestamp(),

    -- What the source is taken to have when this operation's turn comes.
    base jsonb,
    base_record bytea,
    base_validator text NOT NULL DEFAULT '',

    state text NOT NULL DEFAULT 'pending' CHECK (state IN ('pending', 'conflict', 'rejected')),
    attempts integer NOT NULL DEFAULT 0, -- only the attempt with this number may end it
    failures integer NOT NULL DEFAULT 0, -- in a row, which set the backoff
    not_before timestamptz NOT NULL, -- infinity behind another operation of its record
    sending boolean NOT NULL DEFAULT false, -- counts only while the source's push task runs
    round integer NOT NULL DEFAULT 0, -- rises when a person has it sent anew, under new keys
    error text NOT NULL DEFAULT '',

    -- When it began to wait for a person, what the source had then, and whether
    -- that person has forced it.
    parked_at timestamptz,
    server_record bytea,
    server_validator text NOT NULL DEFAULT '',
    server_version bytea,
    gone boolean NOT NULL DEFAULT false,
    forced boolean NOT NULL DEFAULT false
) WITH (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 2000);
CREATE INDEX outbox_record ON freshet.outbox (entity_id, record_id, seq);
CREATE INDEX outbox_due ON freshet.outbox (source, not_before, seq) WHERE state = 'pending';
-- Finds the references to a temporary id.
CREATE INDEX outbox_values ON freshet.outbox USING gin (changes jsonb_path_ops) WITH (fastupdate = off);

-- How the pushes to each source fare.
CREATE TABLE freshet.pushes (
    source text PRIMARY KEY,
    not_before timestamptz NOT NULL DEFAULT '-infinity',
    paused_at timestamptz NOT NULL DEFAULT '-infinity',
    outages integer NOT NULL DEFAULT 0, -- rounds in a row that ended in one
    exhausted boolean NOT NULL DEFAULT false, -- so many that a sync waits no longer
    error text NOT NULL DEFAULT '',
    -- What no sync has reported yet. One that begins sets them to zero.
    requests bigint NOT NULL DEFAULT 0,
    pushed bigint NOT NULL DEFAULT 0
) WITH (fillfactor = 10);

CREATE UNIQUE INDEX tasks_push ON freshet.tasks (source) WHERE type = 'freshet:push';

-- The last answer for each ref of an entity whose source checks the base, so
-- that the version goes back exactly as it came.
CREATE TABLE freshet.originals (
    entity_id integer NOT NULL,
    id text COLLATE "C" NOT NULL,
    record bytea NOT NULL,
    validator text NOT NULL,
    PRIMARY KEY (entity_id, id)
);

CREATE SEQUENCE freshet.temporary_numbers;

-- Kept for a while after the source has given the real id, because a client
-- may still hold the temporary one.
CREATE TABLE freshet.temporary_ids (
    entity_id integer NOT NULL REFERENCES freshet.entities ON DELETE CASCADE,
    id text COLLATE "C" NOT NULL,
    columns text[] NOT NULL, -- the parts of the key that were made up
    replaced_by text,
    replaced_at timestamptz,
    PRIMARY KEY (entity_id, id)
);
CREATE INDEX temporary_ids_replaced ON freshet.temporary_ids (replaced_at);

-- Returns the id of the ref of a row.
CREATE FUNCTION freshet.ref_id(entity integer, "row" jsonb) RETURNS text
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN (SELECT CASE count(*) WHEN 1 THEN min("row" ->> column_name)
                   ELSE array_to_json(array_agg("row" ->> column_name ORDER BY key_part))::text END
            FROM freshet.fields WHERE entity_id = entity AND key_part > 0);
END $$;

-- Returns the columns of a row that are Freshet's, without those a user added.
CREATE FUNCTION freshet.mirrored(entity integer, "row" jsonb) RETURNS jsonb
LANGUAGE plpgsql STABLE STRICT AS $$
BEGIN
    RETURN (SELECT jsonb_object_agg(name, "row" -> name)
            FROM (SELECT column_name FROM freshet.fields WHERE entity_id = entity
                  UNION ALL VALUES ('_deleted_at'), ('_deleted_locally_at'), ('_rescued')) c (name)
            WHERE "row" ? name);
END $$;

-- Returns the values of "a" that "b" lacks or has otherwise.
CREATE FUNCTION freshet.differing(a jsonb, b jsonb) RETURNS jsonb
LANGUAGE plpgsql IMMUTABLE AS $$
BEGIN
    RETURN (SELECT coalesce(jsonb_object_agg(key, value), '{}') FROM jsonb_each(a) WHERE value IS DISTINCT FROM b -> key);
END $$;

-- Returns null for each object in a row. A client merges objects, so those of a
-- row that really goes have to be cleared before another row takes its place.
CREATE FUNCTION freshet.objects_cleared("row" jsonb) RETURNS jsonb
LANGUAGE sql IMMUTABLE AS $$
    SELECT coalesce(jsonb_object_agg(key, NULL), '{}') FROM jsonb_each("row") WHERE jsonb_typeof(value) = 'object'
$$;

CREATE FUNCTION freshet.log_edit(entity integer, ref text, old_row jsonb, changed jsonb) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    PERFORM freshet.log_change(e.source, e.name, ref, old_row IS NULL, changed,
        (SELECT jsonb_object_agg(key, value) FROM jsonb_each(old_row) WHERE changed ? key AND jsonb_typeof(value) = 'object'))
    FROM freshet.entities e WHERE id = entity AND changed <> '{}';
END $$;

-- Marks columns of one ref stale; with NULL, all of them.
CREATE FUNCTION freshet.mark_edited(entity integer, ref text, columns text[], in_bulk boolean) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO freshet.marks AS m (entity_id, slot, id, fields, bulk)
    SELECT entity, slot, ref, array_agg(column_name), in_bulk
    FROM freshet.fields
    WHERE entity_id = entity AND slot IS NOT NULL AND type <> 'collection'
      AND (columns IS NULL OR column_name = ANY (columns)
           OR slot = 0 AND columns && '{_deleted_at,_deleted_locally_at,_rescued}')
    GROUP BY slot
    ON CONFLICT (entity_id, slot, id) DO UPDATE
    SET fields = ARRAY(SELECT DISTINCT unnest(m.fields || excluded.fields)), at = excluded.at,
        due_at = least(m.due_at, excluded.due_at), hits = m.hits + 1, bulk = m.bulk AND excluded.bulk;
END $$;

-- Draws the consequences of an edit that is already in the table and the
-- change log: an operation in the outbox, or a mark that brings the source's
-- value back. The rows are as to_jsonb gives them in UTC; NULL is no row.
CREATE FUNCTION freshet.queue_edit(entity integer, old_row jsonb, new_row jsonb) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    own constant text[] := '{_deleted_at,_deleted_locally_at,_rescued}';
    mode text := (SELECT w.mode FROM freshet.watched w WHERE entity_id = entity);
    ref text := freshet.ref_id(entity, coalesce(new_row, old_row));
    changed jsonb := freshet.differing(freshet.mirrored(entity, new_row), old_row);
    was_live boolean := old_row IS NOT NULL AND coalesce(old_row ->> '_deleted_at', old_row ->> '_deleted_locally_at') IS NULL;
    is_live boolean := new_row IS NOT NULL AND coalesce(new_row ->> '_deleted_at', new_row ->> '_deleted_locally_at') IS NULL;
    edits integer := coalesce(nullif(current_setting('freshet.edits', true), ''), '0')::integer;
    old_state smallint;
    new_state smallint;
    op_kind text;
    made_up text[];
    previous freshet.outbox;
    source_name text := (SELECT source FROM freshet.entities WHERE id = entity);
BEGIN
    PERFORM set_config('freshet.edits', (edits + 1)::text, true);
    LOOP -- once more if a load adds the ref at the same moment
        SELECT state INTO old_state FROM freshet.refs WHERE entity_id = entity AND id = ref FOR UPDATE;
        -- Until its create is pushed a ref counts as deleted, so no loader asks for it.
        new_state := CASE WHEN mode <> 'write' AND is_live THEN 1 WHEN mode = 'local' THEN 2 ELSE coalesce(old_state, 2) END;
        IF old_state IS NULL THEN
            INSERT INTO freshet.refs (entity_id, state, id) VALUES (entity, new_state, ref) ON CONFLICT DO NOTHING;
        ELSE
            UPDATE freshet.refs SET state = new_state, hash = NULL, validators = NULL WHERE entity_id = entity AND id = ref;
        END IF;
        EXIT WHEN FOUND;
    END LOOP;
    IF (new_state = 1) <> (old_state IS NOT DISTINCT FROM 1) THEN
        -- Shards below zero are the editors', who so hold up no load. A long
        -- transaction moves on, since each update of one row costs more than the last.
        INSERT INTO freshet.live_counts AS c (entity_id, shard, refs)
        VALUES (entity, -1 - pg_backend_pid() % 256 * 128 - edits / 500 % 128, CASE new_state WHEN 1 THEN 1 ELSE -1 END)
        ON CONFLICT (entity_id, shard) DO UPDATE SET refs = c.refs + excluded.refs;
    END IF;

    op_kind := CASE WHEN mode <> 'write' THEN NULL
                    WHEN is_live AND NOT was_live THEN 'create'
                    WHEN was_live AND NOT is_live THEN 'delete'
                    WHEN is_live AND changed - own <> '{}' THEN 'update' END;
    IF op_kind IS NULL THEN
        IF mode <> 'local' AND new_state <> 2 THEN
            PERFORM freshet.mark_edited(entity, ref, in_bulk => edits >= 100, columns =>
                CASE WHEN was_live AND is_live THEN ARRAY(SELECT jsonb_object_keys(changed)) END);
        END IF;
        RETURN;
    END IF;

    SELECT * INTO previous FROM freshet.outbox WHERE entity_id = entity AND record_id = ref ORDER BY seq DESC LIMIT 1;
    IF op_kind = 'create' THEN
        previous.base := NULL;
        previous.base_record := NULL;
        SELECT columns INTO made_up FROM freshet.temporary_ids WHERE entity_id = entity AND id = ref AND replaced_by IS NULL;
        changed := (SELECT coalesce(jsonb_object_agg(key, value), '{}') FROM jsonb_each(freshet.mirrored(entity, new_row))
                    WHERE value <> 'null') - coalesce(made_up, '{}');
    ELSIF previous.seq IS NULL THEN
        SELECT record, validator INTO previous.base_record, previous.base_validator
        FROM freshet.originals WHERE entity_id = entity AND id = ref;
        previous.base := freshet.mirrored(entity, old_row);
    END IF;
    changed := CASE op_kind WHEN 'delete' THEN '{}' ELSE changed - own END;
    INSERT INTO freshet.outbox (entity_id, source, record_id, kind, temporary, changes, before, base, base_record, base_validator, not_before)
    VALUES (entity, source_name, ref, op_kind, made_up IS NOT NULL, changed,
            (SELECT coalesce(jsonb_object_agg(key, old_row -> key), '{}') FROM jsonb_object_keys(changed) key WHERE op_kind = 'update'),
            previous.base, previous.base_record, coalesce(previous.base_validator, ''),
            CASE WHEN previous.seq IS NULL THEN '-infinity' ELSE 'infinity' END::timestamptz);
    PERFORM pg_notify('freshet_outbox', source_name);
END $$;

-- Runs a statement on a user's table without its triggers taking it for an edit.
-- The user's own triggers run too, so it has PostgreSQL's default search path.
CREATE FUNCTION freshet.write_unwatched(statement text, "row" anyelement) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, "$user", public, pg_temp AS $$
BEGIN
    PERFORM set_config('freshet.writer', 'on', true);
    EXECUTE statement USING "row";
    PERFORM set_config('freshet.writer', '', true);
END $$;

-- The trigger functions run with Freshet's rights, so an editor needs rights
-- on the table alone. They keep off sequential scans because their plans are
-- kept, and the outbox is usually empty when a large edit begins.

-- Gives a new row an id if it has none, and lets it take a deleted row's place.
CREATE FUNCTION freshet.before_insert() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET timezone = 'UTC' SET enable_seqscan = off SET jit = off AS $$
DECLARE
    entity integer := TG_ARGV[0];
    mode text := (SELECT w.mode FROM freshet.watched w WHERE entity_id = entity);
    new_row jsonb := to_jsonb(NEW);
    made_up jsonb;
    ref text;
    same_key text;
    old_row jsonb;
BEGIN
    IF mode = 'read_only' THEN
        RETURN NEW;
    END IF;
    -- A local id is final and must differ from every other site's; an integer
    -- one stays below 2^53, which JavaScript can hold.
    SELECT jsonb_object_agg(column_name, CASE
               WHEN type IN ('integer', 'number') AND mode = 'local' THEN
                   to_jsonb((extract(epoch FROM clock_timestamp())::bigint - 1700000000 << 21) + nextval('freshet.temporary_numbers') % 2097152
                            # (SELECT hashtext(author::text) & 2097151 FROM freshet.change_log_state))
               WHEN type IN ('integer', 'number') THEN to_jsonb(-nextval('freshet.temporary_numbers'))
               WHEN mode = 'local' THEN to_jsonb(gen_random_uuid())
               ELSE to_jsonb('tmp-' || gen_random_uuid()) END)
    INTO made_up
    FROM freshet.fields
    WHERE entity_id = entity AND key_part > 0 AND new_row ->> column_name IS NULL AND type IN ('', 'text', 'integer', 'number');
    ref := freshet.ref_id(entity, new_row || coalesce(made_up, '{}'));
    IF ref = '' THEN
        RAISE check_violation USING MESSAGE = format('%I.%I: an id must not be empty', TG_TABLE_SCHEMA, TG_TABLE_NAME),
            HINT = 'Leave the id out to have one made.';
    ELSIF made_up IS NOT NULL THEN
        INSERT INTO freshet.temporary_ids (entity_id, id, columns)
        SELECT entity, ref, ARRAY(SELECT jsonb_object_keys(made_up)) WHERE mode = 'write';
        RETURN jsonb_populate_record(NEW, made_up);
    ELSIF NOT EXISTS (SELECT FROM freshet.refs WHERE entity_id = entity AND id = ref) THEN
        RETURN NEW;
    END IF;

    SELECT string_agg(format('%1$I = ($1).%1$I', column_name), ' AND ') INTO same_key
    FROM freshet.fields WHERE entity_id = entity AND key_part > 0;
    EXECUTE format('SELECT to_jsonb(t.*) FROM %s t WHERE %s AND coalesce(_deleted_at, _deleted_locally_at) IS NOT NULL FOR UPDATE',
                   TG_RELID::regclass, same_key) INTO old_row USING NEW;
    IF old_row IS NOT NULL THEN
        PERFORM freshet.write_unwatched(format('DELETE FROM %s WHERE %s', TG_RELID::regclass, same_key), NEW);
        old_row := freshet.mirrored(entity, old_row);
        PERFORM freshet.log_edit(entity, ref, old_row, freshet.objects_cleared(old_row));
    END IF;
    RETURN NEW;
END $$;

CREATE FUNCTION freshet.after_edit() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET timezone = 'UTC' SET enable_seqscan = off SET jit = off AS $$
DECLARE
    entity integer := TG_ARGV[0];
    watch freshet.watched := (SELECT w FROM freshet.watched w WHERE entity_id = entity);
    place text := format('%I.%I', TG_TABLE_SCHEMA, TG_TABLE_NAME);
    old_row jsonb := freshet.mirrored(entity, to_jsonb(OLD));
    new_row jsonb := freshet.mirrored(entity, to_jsonb(NEW));
    ref text := freshet.ref_id(entity, coalesce(old_row, new_row));
    was_live boolean := TG_OP <> 'INSERT' AND coalesce(OLD._deleted_at, OLD._deleted_locally_at) IS NULL;
    is_live boolean := TG_OP <> 'DELETE' AND coalesce(NEW._deleted_at, NEW._deleted_locally_at) IS NULL;
    kind text := CASE WHEN was_live AND is_live THEN 'update' WHEN was_live THEN 'delete' WHEN is_live THEN 'create' END;
    changed jsonb;
BEGIN
    IF old_row = new_row THEN
        RETURN NULL;
    ELSIF TG_OP = 'UPDATE' AND freshet.ref_id(entity, new_row) <> ref THEN
        RAISE feature_not_supported USING MESSAGE = format('%s: the id of %s cannot be changed', place, ref),
            HINT = 'Insert a new row and delete this one.';
    ELSIF watch.mode = 'write' AND kind <> ALL (watch.kinds) THEN
        RAISE feature_not_supported USING MESSAGE = format('%s: the entity has no write.%s, so the source cannot be told', place, kind),
            HINT = format('Add write.%s to its definition.', kind);
    ELSIF watch.mode = 'write' AND TG_OP = 'UPDATE' AND OLD._deleted_locally_at IS NOT NULL AND is_live THEN
        RAISE object_not_in_prerequisite_state USING MESSAGE = format('%s: the delete of %s is in the outbox', place, ref),
            HINT = 'Take it back with "freshet outbox discard".';
    END IF;

    -- The row is put back, rather than its delete skipped, so that the statement
    -- reports and returns it as any client expects.
    IF TG_OP = 'DELETE' AND (watch.mode = 'local' OR watch.mode = 'write' AND (OLD._deleted_at IS NULL
            OR EXISTS (SELECT FROM freshet.outbox WHERE entity_id = entity AND record_id = ref))) THEN
        IF was_live AND watch.mode = 'local' THEN
            OLD._deleted_at := clock_timestamp();
        ELSIF was_live THEN
            OLD._deleted_locally_at := clock_timestamp();
        END IF;
        PERFORM freshet.write_unwatched(format('INSERT INTO %s (%s) OVERRIDING SYSTEM VALUE SELECT %2$s FROM (SELECT ($1).*) t',
                                               place, string_agg(quote_ident(attname), ', ')), OLD)
        FROM pg_attribute WHERE attrelid = TG_RELID AND attnum > 0 AND NOT attisdropped AND attgenerated = '';
        new_row := freshet.mirrored(entity, to_jsonb(OLD));
    END IF;

    changed := freshet.differing(coalesce(new_row, freshet.objects_cleared(old_row)
        || jsonb_build_object('_deleted_at', coalesce(OLD._deleted_at, clock_timestamp()))), old_row);
    IF TG_OP = 'INSERT' AND NOT EXISTS (SELECT FROM freshet.refs WHERE entity_id = entity AND id = ref) THEN
        changed := freshet.differing(changed, '{"_deleted_at": null, "_deleted_locally_at": null, "_rescued": null}');
    END IF;
    PERFORM freshet.log_edit(entity, ref, old_row, changed);
    IF old_row IS DISTINCT FROM new_row THEN
        PERFORM freshet.queue_edit(entity, old_row, new_row);
    END IF;
    RETURN NULL;
END $$;

-- TRUNCATE empties the mirror and never the source: the rows are loaded again.
CREATE FUNCTION freshet.before_truncate() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET timezone = 'UTC' SET jit = off AS $$
DECLARE
    entity integer := TG_ARGV[0];
    part record;
BEGIN
    IF EXISTS (SELECT FROM freshet.outbox WHERE entity_id = entity) THEN
        RAISE object_in_use USING MESSAGE = format('%I.%I has edits in the outbox', TG_TABLE_SCHEMA, TG_TABLE_NAME),
            HINT = 'Push them with "freshet sync", or drop them with "freshet outbox discard".';
    ELSIF EXISTS (SELECT FROM freshet.watched w JOIN freshet.entities e ON e.id = w.entity_id JOIN freshet.replicas USING (source)
                  WHERE e.id = entity AND w.mode = 'local') THEN
        RAISE feature_not_supported USING MESSAGE = format('%I.%I is replicated and cannot be truncated', TG_TABLE_SCHEMA, TG_TABLE_NAME),
            HINT = 'DELETE deletes the records at every site. DROP TABLE has the next exchange fill the table anew.';
    END IF;
    FOR part IN EXECUTE format($sql$
        SELECT count(*)::integer AS size, jsonb_agg(jsonb_build_array(freshet.ref_id($1, r), false,
                   freshet.objects_cleared(r) || jsonb_build_object('_deleted_at', coalesce(deleted_at, statement_timestamp())),
                   (SELECT jsonb_object_agg(key, value) FROM jsonb_each(r) WHERE jsonb_typeof(value) = 'object')))::text AS changes
        FROM (SELECT freshet.mirrored($1, to_jsonb(t.*)) AS r, _deleted_at AS deleted_at, row_number() OVER () / 1000 AS n FROM %s t) rows
        GROUP BY n$sql$, TG_RELID::regclass) USING entity
    LOOP
        PERFORM freshet.append_changes(source, name, part.size, part.changes) FROM freshet.entities WHERE id = entity;
    END LOOP;
    IF (SELECT mode FROM freshet.watched WHERE entity_id = entity) = 'local' THEN
        UPDATE freshet.refs SET state = 2, hash = NULL WHERE entity_id = entity AND state <> 2;
        DELETE FROM freshet.live_counts WHERE entity_id = entity;
    ELSE
        UPDATE freshet.refs SET listed_at = NULL, synced = NULL, hash = NULL, validators = NULL WHERE entity_id = entity;
        DELETE FROM freshet.lists WHERE entity_id = entity;
        INSERT INTO freshet.lists (entity_id) VALUES (entity);
        DELETE FROM freshet.pages WHERE entity_id = entity;
    END IF;
    RETURN NULL;
END $$;

REVOKE ALL ON FUNCTION freshet.before_insert, freshet.after_edit, freshet.before_truncate FROM PUBLIC;

-- Says whether a statement is an edit, and not one of Freshet's own writes. It
-- is marked immutable so that a trigger's condition, which is planned anew for
-- each statement, is worked out once and not for each row. Call it nowhere else.
CREATE FUNCTION freshet.is_edit() RETURNS boolean
LANGUAGE plpgsql IMMUTABLE AS $$
BEGIN
    RETURN pg_catalog.current_setting('freshet.writer', true) IS DISTINCT FROM 'on';
END $$;
GRANT EXECUTE ON FUNCTION freshet.is_edit TO PUBLIC;

-- Puts the triggers on an entity's table, or changes what they do.
CREATE FUNCTION freshet.watch_edits(entity_id integer, mode text, kinds text[] DEFAULT '{create,update,delete}') RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    target regclass := (SELECT format('%I.%I', source, table_name) FROM freshet.entities WHERE id = entity_id);
    missing text;
BEGIN
    INSERT INTO freshet.watched VALUES (entity_id, mode, kinds)
    ON CONFLICT ON CONSTRAINT watched_pkey DO UPDATE SET mode = excluded.mode, kinds = excluded.kinds;
    FOR missing IN
        SELECT format($sql$CREATE TRIGGER %I %s ON %s FOR EACH %s WHEN (freshet.is_edit())
                           EXECUTE FUNCTION freshet.%I(%s)$sql$, 'freshet_' || name, event, target, level, name, entity_id)
        FROM (VALUES ('before_insert', 'BEFORE INSERT', 'ROW'),
                     ('after_edit', 'AFTER INSERT OR UPDATE OR DELETE', 'ROW'),
                     ('before_truncate', 'BEFORE TRUNCATE', 'STATEMENT')) t (name, event, level)
        WHERE NOT EXISTS (SELECT FROM pg_trigger WHERE tgrelid = target AND tgname = 'freshet_' || name)
          AND (name <> 'before_insert' OR mode <> 'read_only') -- it keeps COPY from inserting in bulk
    LOOP
        EXECUTE missing;
    END LOOP;
END $$;
