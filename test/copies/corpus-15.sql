-- From PostgreSQL 17 on, these cannot be made; but a tenant that has them may be moved there.
SET search_path = app, public;
CREATE INDEX ON posts (short_slug(title));
CREATE MATERIALIZED VIEW short_slugs AS SELECT short_slug('Olé olé');
RESET search_path;
