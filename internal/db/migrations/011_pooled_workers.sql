-- A worker behind a connection pooler is not dead for having no session.
ALTER TABLE freshet.workers ADD COLUMN pooled boolean NOT NULL DEFAULT false;
