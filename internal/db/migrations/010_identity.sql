-- Which physical tables the SyncMeta, checkpoints, cursors and replicas describe.

-- Rises whenever what was known of the entity's tables stops holding.
ALTER TABLE freshet.entities ADD generation integer NOT NULL DEFAULT 0;

ALTER TABLE freshet.watched
    ADD retired boolean NOT NULL DEFAULT false, -- the definition applied last lacks the entity
    ADD account_since timestamptz; -- rows that were loaded earlier are another account's

-- Each table as freshet.inspect found it when it was last known to be right. Slot 0
-- is the entity's own, and the others are its tables of members.
CREATE TABLE freshet.tables (
    entity_id integer NOT NULL REFERENCES freshet.entities ON DELETE CASCADE,
    slot smallint NOT NULL,
    found jsonb NOT NULL,
    PRIMARY KEY (entity_id, slot)
);

-- Transactions that changed a table in a way that only loading it again makes up for.
CREATE TABLE freshet.lapses (
    entity_id integer NOT NULL,
    slot smallint NOT NULL,
    logged boolean NOT NULL, -- the change log and the refs have followed
    xid bigint NOT NULL DEFAULT pg_current_xact_id()::text::bigint,
    PRIMARY KEY (entity_id, slot, logged, xid)
);

-- What columns held before a change that the source was not told of. It comes
-- back if the source's next answer leaves the column's key out.
CREATE TABLE freshet.displaced (
    entity_id integer NOT NULL,
    id text COLLATE "C" NOT NULL,
    before jsonb NOT NULL,
    PRIMARY KEY (entity_id, id)
);

-- The transactions whose entries were pruned lately, so that a cursor does not expire
-- for an unrelated one that was open when it was given. The list is whole above "floor".
CREATE TABLE freshet.change_log_pruned (
    source text NOT NULL,
    xids bigint[] NOT NULL,
    newest bigint NOT NULL,
    settled_at timestamptz -- since when no older transaction is open
);
CREATE INDEX ON freshet.change_log_pruned (source, newest);
ALTER TABLE freshet.change_log_horizons ADD floor bigint NOT NULL DEFAULT -1;
UPDATE freshet.change_log_horizons SET floor = xid;

-- Describes a table, or returns NULL if there is none. Object ids, file numbers and
-- row versions can be compared only within one "home": a restore and pg_upgrade change it.
CREATE FUNCTION freshet.inspect(schema_name text, table_name text) RETURNS jsonb
LANGUAGE plpgsql STABLE STRICT AS $$
BEGIN
    RETURN (SELECT jsonb_build_object(
        'home', freshet.this_database() || '/' || to_regclass('freshet.tables')::oid,
        'oid', c.oid::bigint, 'kind', c.relkind::text, 'file', c.relfilenode::bigint,
        'columns', (SELECT jsonb_object_agg(attname, jsonb_build_object(
                               'number', attnum, 'type', format_type(atttypid, atttypmod), 'version', a.xmin::text))
                    FROM pg_attribute a WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped),
        'triggers', (SELECT jsonb_object_agg(tgname, g.xmin::text)
                     FROM pg_trigger g WHERE tgrelid = c.oid AND starts_with(tgname::text, 'freshet_') AND tgenabled IN ('O', 'A')),
        'keys', (SELECT jsonb_agg(ARRAY(SELECT attname::text FROM pg_attribute WHERE attrelid = c.oid AND attnum = ANY (indkey) ORDER BY attnum)
                                  ORDER BY indexrelid)
                 FROM pg_index WHERE indrelid = c.oid AND indisunique AND indisvalid AND indpred IS NULL AND indexprs IS NULL),
        'indexes', (SELECT count(*) FROM pg_index JOIN pg_class i ON i.oid = indexrelid WHERE indrelid = c.oid AND i.relname ~ '^freshet_[0-9]+_[0-9]+$'))
    FROM pg_class c WHERE c.oid = to_regclass(format('%I.%I', schema_name, table_name)));
END $$;

CREATE FUNCTION freshet.note_lapse(entity integer, of_slot integer, is_logged boolean) RETURNS void
LANGUAGE sql AS $$
    INSERT INTO freshet.lapses (entity_id, slot, logged) VALUES (entity, of_slot, is_logged) ON CONFLICT DO NOTHING
$$;

-- Says whether a trigger's table is the one with the name that the catalog has. Any
-- other is the user's own, but one that may yet be renamed back has its change noted.
CREATE FUNCTION freshet.in_place(entity integer, of_slot integer, changed oid) RETURNS boolean
LANGUAGE plpgsql AS $$
DECLARE
    place text := (
        SELECT quote_ident(source) || '.' || quote_ident(CASE of_slot WHEN 0 THEN table_name
            ELSE (SELECT members_table FROM freshet.loaders WHERE entity_id = entity AND slot = of_slot) END)
        FROM freshet.entities WHERE id = entity);
    present oid := to_regclass(place);
BEGIN
    IF present = changed OR present = pg_partition_root(changed)::oid THEN
        RETURN true;
    ELSIF place IS NOT NULL AND (present IS NULL OR EXISTS (
            SELECT FROM freshet.tables t WHERE entity_id = entity AND slot = of_slot AND t.found ->> 'oid' = changed::text)) THEN
        PERFORM freshet.note_lapse(entity, of_slot, false);
    END IF;
    RETURN false;
END $$;

-- Says whether a new row is one that the table had before it was emptied: the source
-- has the record, or has not been asked about it since.
CREATE FUNCTION freshet.is_put_back(entity integer, ref text) RETURNS boolean
LANGUAGE plpgsql AS $$
BEGIN
    RETURN NOT EXISTS (SELECT FROM freshet.outbox WHERE entity_id = entity AND record_id = ref) AND (
        EXISTS (SELECT FROM freshet.refs WHERE entity_id = entity AND id = ref
                AND (state = 1 OR state = 2 AND listed_at IS NULL AND synced IS NULL))
        OR EXISTS (SELECT FROM freshet.temporary_ids WHERE entity_id = entity AND id = ref AND replaced_by <> id));
END $$;

CREATE FUNCTION freshet.other_account() RETURNS text
LANGUAGE sql IMMUTABLE AS $$
    SELECT 'it was made before the source''s address or account changed, so it was not sent; retry it if it is meant for this one'
$$;

CREATE FUNCTION freshet.can_cast(value text, type_name text) RETURNS boolean
LANGUAGE plpgsql STRICT AS $$
BEGIN
    EXECUTE format('SELECT $1::%s', type_name::regtype) USING value;
    RETURN true;
EXCEPTION WHEN data_exception THEN
    RETURN false;
END $$;

-- Draws the consequences of an edit that is already in the table and the
-- change log: an operation in the outbox, or a mark that brings the source's
-- value back, as it always does with "unsent". The rows are as to_jsonb gives
-- them in UTC; NULL is no row.
DROP FUNCTION freshet.queue_edit;
CREATE FUNCTION freshet.queue_edit(entity integer, old_row jsonb, new_row jsonb, unsent boolean DEFAULT false) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    own constant text[] := '{_deleted_at,_deleted_locally_at,_rescued}';
    watch freshet.watched := (SELECT w FROM freshet.watched w WHERE entity_id = entity);
    mode text := CASE WHEN unsent AND watch.mode = 'write' THEN 'read_only' ELSE watch.mode END;
    ref text := freshet.ref_id(entity, coalesce(new_row, old_row));
    changed jsonb := freshet.differing(freshet.mirrored(entity, new_row), old_row);
    was_live boolean := old_row IS NOT NULL AND coalesce(old_row ->> '_deleted_at', old_row ->> '_deleted_locally_at') IS NULL;
    is_live boolean := new_row IS NOT NULL AND coalesce(new_row ->> '_deleted_at', new_row ->> '_deleted_locally_at') IS NULL;
    edits integer := coalesce(nullif(current_setting('freshet.edits', true), ''), '0')::integer;
    old_state smallint;
    new_state smallint;
    op_kind text;
    other_account boolean;
    made_up text[];
    previous freshet.outbox;
    source_name text := (SELECT source FROM freshet.entities WHERE id = entity);
BEGIN
    PERFORM set_config('freshet.edits', (edits + 1)::text, true);
    LOOP -- once more if a load adds the ref at the same moment
        SELECT state, state = 1 AND watch.account_since > coalesce(listed_at, (SELECT max(s) FROM unnest(synced) s), '-infinity')
        INTO old_state, other_account FROM freshet.refs WHERE entity_id = entity AND id = ref FOR UPDATE;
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
            INSERT INTO freshet.displaced AS d (entity_id, id, before)
            SELECT entity, ref, jsonb_object_agg(key, old_row -> key) FROM jsonb_each(changed)
            WHERE value <> coalesce(old_row -> key, 'null') AND (key = '_deleted_locally_at' OR key IN (
                SELECT column_name FROM freshet.fields WHERE entity_id = entity AND slot IS NOT NULL AND key_part = 0))
            HAVING count(*) > 0
            ON CONFLICT (entity_id, id) DO UPDATE SET before = excluded.before || d.before;
        END IF;
        RETURN;
    END IF;

    UPDATE freshet.displaced SET before = before - ARRAY(SELECT jsonb_object_keys(changed)) WHERE entity_id = entity AND id = ref;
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
    INSERT INTO freshet.outbox (entity_id, source, record_id, kind, temporary, changes, before, base, base_record, base_validator, not_before,
                                state, parked_at, error)
    VALUES (entity, source_name, ref, op_kind, made_up IS NOT NULL, changed,
            (SELECT coalesce(jsonb_object_agg(key, old_row -> key), '{}') FROM jsonb_object_keys(changed) key WHERE op_kind = 'update'),
            previous.base, previous.base_record, coalesce(previous.base_validator, ''),
            CASE WHEN previous.seq IS NULL THEN '-infinity' ELSE 'infinity' END::timestamptz,
            CASE WHEN other_account THEN 'rejected' ELSE 'pending' END, CASE WHEN other_account THEN clock_timestamp() END,
            CASE WHEN other_account THEN freshet.other_account() ELSE '' END);
    PERFORM pg_notify('freshet_outbox', source_name);
END $$;

CREATE OR REPLACE FUNCTION freshet.before_insert() RETURNS trigger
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
    IF mode = 'read_only' OR NOT freshet.in_place(entity, 0, TG_RELID) THEN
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

CREATE OR REPLACE FUNCTION freshet.after_edit() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET timezone = 'UTC' SET enable_seqscan = off SET jit = off AS $$
DECLARE
    entity integer := TG_ARGV[0];
    watch freshet.watched := (SELECT w FROM freshet.watched w WHERE entity_id = entity);
    place text := format('%I.%I', TG_TABLE_SCHEMA, TG_TABLE_NAME);
    old_row jsonb := freshet.mirrored(entity, to_jsonb(OLD));
    new_row jsonb := freshet.mirrored(entity, to_jsonb(NEW));
    ref text := freshet.ref_id(entity, coalesce(old_row, new_row));
    was_live boolean := TG_OP <> 'INSERT' AND coalesce(old_row ->> '_deleted_at', old_row ->> '_deleted_locally_at') IS NULL;
    is_live boolean := TG_OP <> 'DELETE' AND coalesce(new_row ->> '_deleted_at', new_row ->> '_deleted_locally_at') IS NULL;
    kind text := CASE WHEN was_live AND is_live THEN 'update' WHEN was_live THEN 'delete' WHEN is_live THEN 'create' END;
    -- While Freshet purges rows, a change is the doing of a foreign key or a trigger.
    unsent boolean := current_setting('freshet.writer', true) IS NOT DISTINCT FROM 'purge';
    changed jsonb;
    twin boolean;
BEGIN
    IF NOT freshet.in_place(entity, 0, TG_RELID) OR old_row = new_row THEN
        RETURN NULL;
    ELSIF unsent AND TG_OP = 'DELETE' AND (old_row ->> '_deleted_at' IS NOT NULL
            OR NOT EXISTS (SELECT FROM freshet.refs WHERE entity_id = entity AND id = ref)) THEN
        RETURN NULL;
    END IF;
    IF TG_OP <> 'UPDATE' AND NOT EXISTS (SELECT FROM pg_index WHERE indrelid = TG_RELID AND indisprimary) THEN
        -- A second row with the same id is no new record, and removing it deletes none.
        EXECUTE format('SELECT count(*) > $2 FROM %s WHERE %s', place, (
            SELECT string_agg(format('%1$I = ($1).%1$I', column_name), ' AND ') FROM freshet.fields WHERE entity_id = entity AND key_part > 0))
        INTO twin USING CASE TG_OP WHEN 'INSERT' THEN NEW ELSE OLD END, (TG_OP = 'INSERT')::integer;
        IF twin THEN
            PERFORM freshet.note_lapse(entity, 0, false);
            RETURN NULL;
        END IF;
    END IF;
    IF TG_OP = 'INSERT' AND watch.mode = 'write' AND freshet.is_put_back(entity, ref) THEN
        unsent := true;
        IF current_setting('freshet.put_back', true) IS DISTINCT FROM 'told' THEN
            PERFORM set_config('freshet.put_back', 'told', true);
            RAISE WARNING '%: rows that came from the source are being put back, so they are not sent, and the next sync loads them again', place;
        END IF;
    END IF;

    IF unsent THEN
        NULL;
    ELSIF watch.mode = 'write' AND watch.retired THEN
        RAISE object_not_in_prerequisite_state USING MESSAGE = format('%s: its entity has left the configuration, so the source cannot be told', place),
            HINT = 'Edit the table of an entity that is configured, or drop this one.';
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
    IF TG_OP = 'DELETE' AND NOT unsent AND (watch.mode = 'local' OR watch.mode = 'write' AND (OLD._deleted_at IS NULL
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
        PERFORM freshet.queue_edit(entity, old_row, new_row, unsent);
    END IF;
    RETURN NULL;
END $$;

CREATE OR REPLACE FUNCTION freshet.before_truncate() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET timezone = 'UTC' SET jit = off AS $$
DECLARE
    entity integer := TG_ARGV[0];
    part record;
BEGIN
    IF NOT freshet.in_place(entity, 0, TG_RELID) THEN
        RETURN NULL;
    ELSIF EXISTS (SELECT FROM freshet.outbox WHERE entity_id = entity) THEN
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
        DELETE FROM freshet.displaced WHERE entity_id = entity;
        PERFORM freshet.note_lapse(entity, 0, true);
    END IF;
    RETURN NULL;
END $$;

-- Members are the source's to set, so a change to them has the collection loaded again.
CREATE FUNCTION freshet.after_members_edit() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF current_setting('freshet.writer', true) IS DISTINCT FROM 'purge'
            AND freshet.in_place(TG_ARGV[0]::integer, TG_ARGV[1]::integer, TG_RELID) THEN
        PERFORM freshet.note_lapse(TG_ARGV[0]::integer, TG_ARGV[1]::integer, false);
    END IF;
    RETURN NULL;
END $$;
REVOKE ALL ON FUNCTION freshet.after_members_edit FROM PUBLIC;

-- A table of members that is being repaired may have rows without a parent.
CREATE OR REPLACE FUNCTION freshet.note_parents() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET timezone = 'UTC' AS $$
BEGIN
    INSERT INTO freshet.replica_parents (entity_id, collection, id)
    SELECT DISTINCT TG_ARGV[0]::integer, TG_ARGV[1], to_json(parent_id) #>> '{}' FROM members WHERE parent_id IS NOT NULL;
    RETURN NULL;
END $$;

-- Puts the triggers on an entity's table, also in place of disabled or foreign ones, or changes what they do.
CREATE OR REPLACE FUNCTION freshet.watch_edits(entity_id integer, mode text, kinds text[] DEFAULT '{create,update,delete}') RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    target regclass := (SELECT format('%I.%I', source, table_name) FROM freshet.entities WHERE id = entity_id);
    missing text;
BEGIN
    INSERT INTO freshet.watched VALUES (entity_id, mode, kinds)
    ON CONFLICT ON CONSTRAINT watched_pkey DO UPDATE SET mode = excluded.mode, kinds = excluded.kinds, retired = false;
    FOR missing IN
        SELECT format($sql$CREATE OR REPLACE TRIGGER %I %s ON %s FOR EACH %s WHEN (freshet.is_edit())
                           EXECUTE FUNCTION freshet.%I(%s)$sql$, 'freshet_' || name, event, target, level, name, entity_id)
        FROM (VALUES ('before_insert', 'BEFORE INSERT', 'ROW'),
                     ('after_edit', 'AFTER INSERT OR UPDATE OR DELETE', 'ROW'),
                     ('before_truncate', 'BEFORE TRUNCATE', 'STATEMENT')) t (name, event, level)
        WHERE NOT EXISTS (SELECT FROM pg_trigger WHERE tgrelid = target AND tgname = 'freshet_' || name
                          AND tgenabled IN ('O', 'A') AND tgargs = convert_to(entity_id::text, 'UTF8') || '\x00'::bytea)
          AND (name <> 'before_insert' OR mode <> 'read_only') -- it keeps COPY from inserting in bulk
    LOOP
        EXECUTE missing;
    END LOOP;
END $$;
