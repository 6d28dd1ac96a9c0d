-- What stands between the mirror and the claim that it equals its source.

CREATE TABLE freshet.doubts (
    entity_id integer NOT NULL REFERENCES freshet.entities ON DELETE CASCADE,
    loader text NOT NULL,
    kind text NOT NULL,
    message text NOT NULL,
    since timestamptz NOT NULL DEFAULT clock_timestamp(),
    PRIMARY KEY (entity_id, loader, kind)
);

-- How many refs were live when the latest run of deletions began.
CREATE TABLE freshet.deletion_bases (
    entity_id integer PRIMARY KEY REFERENCES freshet.entities ON DELETE CASCADE,
    refs bigint NOT NULL,
    used_at timestamptz NOT NULL
);

-- What beside its requests decides what an entity's rows hold, such as the account. NULL: not known.
ALTER TABLE freshet.entities ADD reading json;

-- Which of the list and get have been seen to supply one of the entity's own fields.
ALTER TABLE freshet.fields ADD in_list boolean NOT NULL DEFAULT false, ADD in_get boolean NOT NULL DEFAULT false;

-- True for a ref that get supplied and that the list has not given since, so that no pass renews it.
ALTER TABLE freshet.refs ADD unlisted boolean;
CREATE INDEX refs_unlisted ON freshet.refs (id) WHERE unlisted;

CREATE OR REPLACE VIEW freshet.field_freshness AS
SELECT source, entity, id, field, synced_at, invalidated,
       synced_at IS NULL OR invalidated
           OR (NOT static AND synced_at + ttl <= statement_timestamp()) AS stale
FROM (
    SELECT e.source, e.name AS entity, r.id, f.column_name AS field,
           f.static, coalesce(f.ttl, l.ttl) AS ttl,
           CASE WHEN own.at >= greatest(f.since, l.since, '-infinity')
                THEN CASE WHEN f.slot = 0 AND r.unlisted IS NOT TRUE THEN greatest(own.at, p.passed_at) ELSE own.at END
           END AS synced_at,
           coalesce(m.at >= coalesce(own.at, '-infinity')
                    AND (f.column_name = ANY (m.fields) OR (NOT f.static AND '*' = ANY (m.fields))),
                    false) AS invalidated
    FROM freshet.entities e
    JOIN freshet.refs r ON r.entity_id = e.id AND r.state <> 2
    JOIN freshet.fields f ON f.entity_id = e.id
    JOIN freshet.loaders l ON l.entity_id = e.id AND l.slot = f.slot AND l.active
    LEFT JOIN freshet.lists p ON p.entity_id = e.id
    LEFT JOIN freshet.marks m ON m.entity_id = e.id AND m.slot = f.slot AND m.id = r.id
    CROSS JOIN LATERAL (SELECT CASE f.slot WHEN 0 THEN r.listed_at ELSE r.synced[f.slot] END AS at) own
) field;
