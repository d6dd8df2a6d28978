/** Passwords from before the record of showings count as shown to all who could read them, and to nobody else. */
import t from 'tap';
import { accounts } from '../../shared/catalog/migrations/001-accounts.js';
import { core } from '../../shared/catalog/migrations/002-core.js';
import { queries } from '../../shared/catalog/migrations/009-queries.js';
import { people } from '../../shared/catalog/migrations/015-people.js';
import { query, startPostgres } from '../support/postgres.js';

const { url } = await startPostgres();
await query(url, [accounts, core, queries].join(';'));
await query(
  url,
  `CREATE FUNCTION id(text) RETURNS uuid RETURN md5($1)::uuid;
  INSERT INTO organizations VALUES (id('org'), '');
  INSERT INTO projects (id, organization_id, name, slug, app_key, env, is_default, status, default_lifespan, allowed_cidrs)
    SELECT env, id('org'), env, env, env, env, env = 'dev', 'active', '7d', '{}' FROM unnest('{dev,prod}'::text[]) env;
  INSERT INTO routes (id, project_id, name, kind, owner_id)
    VALUES (id('a'), 'dev', 'a', 'tenant', id('a')), (id('b'), 'dev', 'b', 'tenant', id('b')), (id('live'), 'prod', 'live', 'tenant', id('live'));
  INSERT INTO route_passwords (route_id, role, sealed_password, verifier, created_at)
    SELECT id, role, '', '', now() - CASE name WHEN 'b' THEN interval '1 day' ELSE '3 days' END
    FROM routes, unnest('{read,write,admin}'::text[]) role;

  INSERT INTO users SELECT id(name), name, '' FROM unnest('{viewer,raised,lowered}'::text[]) name;
  INSERT INTO memberships SELECT id('org'), id, 'viewer' FROM users;
  INSERT INTO team_roles VALUES ('prod', id('org'), id('raised'), 'member');
  INSERT INTO api_keys (id, organization_id, project_id, name, role, scope_type, scope_ids, scope_values, live, key_hash, masked_key, proxy_verifier)
    VALUES (id('wide'), id('org'), 'dev', 'wide', 'read', 'organization', '{}', '{}', false, '1', '', ''),
      (id('narrow'), id('org'), 'dev', 'narrow', 'write', 'tenant', ARRAY[id('b')], '{b}', false, '2', '', '');
  INSERT INTO audit_events (project_id, event, actor, details, created_at) VALUES
    ('dev', 'team.role_removed', 'system', jsonb_build_object('user_id', id('lowered'), 'from', 'admin'), now() - interval '2 days'),
    ('dev', 'api_key.created', 'key:' || id('wide'), jsonb_build_object('id', id('narrow')), now())`,
);
await query(url, people);
await query(
  url,
  `INSERT INTO route_passwords (route_id, role, sealed_password, verifier, expires_at) VALUES (id('a'), 'read', '', '', 'infinity')`,
);

async function heldBy(kind: string, name: string) {
  const held = await query(
    url,
    `SELECT r.name || ' ' || role AS label FROM route_passwords p JOIN routes r ON r.id = route_id
     WHERE p.id IN (SELECT password_id FROM password_holders WHERE actor = $1 || ':' || id($2))`,
    [kind, name],
  );
  return held.map(({ label }) => label).sort();
}

t.same(await heldBy('user', 'viewer'), ['a read', 'b read', 'live read'], 'but not one made since');
t.same(await heldBy('user', 'raised'), ['a read', 'b read', 'live read', 'live write']);
t.same(
  await heldBy('user', 'lowered'),
  ['a admin', 'a read', 'a write', 'b read', 'live read'],
  'an admin until b was made',
);
t.same(await heldBy('key', 'wide'), ['a read', 'b read']);
t.same(await heldBy('key', 'narrow'), ['b read', 'b write']);
t.same(await query(url, "SELECT name FROM api_keys WHERE minted_by_key = id('wide')"), [{ name: 'narrow' }]);
