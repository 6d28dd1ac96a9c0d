-- Edits that wait for a confirmation, and edits that their source ignored.

-- The time keeps a transaction apart from one with the same number in the
-- cluster that a dump came from.
CREATE FUNCTION freshet.current_xact() RETURNS text
LANGUAGE sql STABLE AS $$
    SELECT pg_catalog.pg_current_xact_id()::text || '-' || floor(extract(epoch FROM pg_catalog.transaction_timestamp()))::bigint::text
$$;

-- xact is the transaction that made the edit; NULL once a person has confirmed it.
ALTER TABLE freshet.outbox
    ADD xact text,
    DROP CONSTRAINT outbox_state_check,
    ADD CONSTRAINT outbox_state_check CHECK (state IN ('pending', 'held', 'conflict', 'rejected'));
ALTER TABLE freshet.outbox ALTER xact SET DEFAULT freshet.current_xact();
CREATE INDEX outbox_xact ON freshet.outbox (xact);

-- The entities' confirm_over. By name, so that it can be there before the table is.
CREATE TABLE freshet.edit_limits (
    source text NOT NULL,
    entity text NOT NULL,
    confirm_over bigint NOT NULL,
    PRIMARY KEY (source, entity)
);

-- Holds all that a transaction has queued and no worker has tried, and returns the reason.
CREATE FUNCTION freshet.hold_edits(held_xact text, exceeded freshet.edit_limits) RETURNS text
LANGUAGE plpgsql AS $$
DECLARE
    reason text := format('one transaction edited more rows of %s.%s than confirm_over: %s allows',
                          exceeded.source, exceeded.entity, exceeded.confirm_over);
BEGIN
    UPDATE freshet.outbox SET state = 'held', error = reason, parked_at = edited_at
    WHERE xact = held_xact AND state = 'pending' AND attempts = 0;
    RETURN reason;
END $$;

-- Counts the rows that a transaction edits. It holds them before they are
-- committed, so no worker of any version ever sees them pending.
CREATE FUNCTION freshet.count_edit() RETURNS trigger
LANGUAGE plpgsql AS $$
DECLARE
    reason text := nullif(current_setting('freshet.held_because', true), '');
    counter text := 'freshet.rows_of_' || NEW.entity_id;
    allowed freshet.edit_limits;
    edited bigint;
BEGIN
    IF reason IS NULL THEN
        SELECT l.* INTO allowed FROM freshet.entities e JOIN freshet.edit_limits l ON l.source = e.source AND l.entity = e.name
        WHERE e.id = NEW.entity_id;
        IF NOT FOUND THEN
            RETURN NEW;
        ELSIF NEW.xact = (SELECT xact FROM freshet.outbox WHERE entity_id = NEW.entity_id AND record_id = NEW.record_id
                          ORDER BY seq DESC LIMIT 1) THEN
            RETURN NEW;
        END IF;
        edited := coalesce(nullif(current_setting(counter, true), ''), '0')::bigint + 1;
        PERFORM set_config(counter, edited::text, true);
        IF edited <= allowed.confirm_over THEN
            RETURN NEW;
        END IF;
        reason := set_config('freshet.held_because', freshet.hold_edits(NEW.xact, allowed), true);
        RAISE WARNING 'the edits are held: %', reason
            USING HINT = format('Once committed, send them with "freshet outbox confirm --transaction %s", or take them back with discard.', NEW.xact);
    END IF;
    NEW.state := 'held';
    NEW.error := reason;
    NEW.parked_at := NEW.edited_at;
    RETURN NEW;
END $$;

-- The condition leaves out the operations that a restore puts back.
CREATE TRIGGER count_edit BEFORE INSERT ON freshet.outbox
FOR EACH ROW WHEN (NEW.xact = freshet.current_xact()) EXECUTE FUNCTION freshet.count_edit();

-- What a source answered with success and did not do. These have left the
-- outbox, so they hold up nothing and the rows are as the source has them. A
-- later edit of a column takes the place of an earlier one.
CREATE TABLE freshet.ignored_edits (
    seq bigint NOT NULL, -- this and the id are the operation's
    id uuid PRIMARY KEY,
    entity_id integer NOT NULL REFERENCES freshet.entities ON DELETE CASCADE,
    record_id text COLLATE "C" NOT NULL,
    kind text NOT NULL,
    changes jsonb NOT NULL, -- only the columns that were ignored
    kept jsonb NOT NULL, -- what the source has in them
    edited_at timestamptz NOT NULL,
    attempts integer NOT NULL,
    reason text NOT NULL,
    ignored_at timestamptz -- NULL while only the next load can tell; kept is then what the source had
);
CREATE INDEX ignored_edits_record ON freshet.ignored_edits (entity_id, record_id);
