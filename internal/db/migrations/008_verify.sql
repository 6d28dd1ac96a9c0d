-- Verifications: comparisons of the mirror with its source.

-- A check is one entity's share of a verification, and the work of one task.
CREATE TABLE freshet.verify_checks (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    verification uuid NOT NULL,
    source text NOT NULL,
    entity text NOT NULL,
    request jsonb NOT NULL,
    task_id bigint NOT NULL UNIQUE,
    state json NOT NULL, -- the checkpoint, and in the end the result
    concluded boolean NOT NULL DEFAULT false, -- it came to its end, and was not cancelled
    created_at timestamptz NOT NULL DEFAULT transaction_timestamp(),
    ended_at timestamptz
);
CREATE INDEX ON freshet.verify_checks (verification);
CREATE INDEX ON freshet.verify_checks (source, id);
CREATE INDEX ON freshet.verify_checks (source, entity, id) WHERE concluded;
CREATE INDEX ON freshet.verify_checks (source) WHERE ended_at IS NULL;

-- The tables below are as large as the data while a check runs, and are emptied
-- when it ends. They have no foreign key, which would be looked up for each row.

-- What a check's current step has still to ask for.
CREATE TABLE freshet.verify_owed (
    check_id bigint NOT NULL,
    id text COLLATE "C" NOT NULL, -- of a ref; empty for the list
    place json NOT NULL DEFAULT '{}',
    PRIMARY KEY (check_id, id)
);

-- The ids that pages have given. With no loader, the other refs that were compared.
CREATE TABLE freshet.verify_seen (
    check_id bigint NOT NULL,
    loader text COLLATE "C" NOT NULL,
    parent text COLLATE "C" NOT NULL,
    id text COLLATE "C" NOT NULL,
    digest bigint NOT NULL DEFAULT 0, -- of the record
    second boolean NOT NULL DEFAULT false, -- given by the second reading
    PRIMARY KEY (check_id, loader, parent, id)
);

-- Records that differ. An entity's latest check keeps some for the next to look at again.
CREATE TABLE freshet.verify_differences (
    check_id bigint NOT NULL,
    earlier boolean NOT NULL, -- found by the check before, or before this one's repair
    loader text COLLATE "C" NOT NULL,
    parent text COLLATE "C" NOT NULL,
    id text COLLATE "C" NOT NULL,
    entity text NOT NULL,
    kind text NOT NULL, -- different, missing or extra
    verdict text NOT NULL, -- wrong, behind, or one that blames nothing: changing, edited
    cause text NOT NULL,
    explanation text NOT NULL,
    fields jsonb NOT NULL,
    found_at timestamptz NOT NULL,
    PRIMARY KEY (check_id, earlier, loader, parent, id)
);
