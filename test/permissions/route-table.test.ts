import t from 'tap';
import { Vault } from '../../shared/secrets/vault.js';
import { findPattern } from '../support/openapi.js';
import { startTenantry } from '../support/tenantry.js';
import { type Credential, makeCredentials } from './credentials.js';
import { refusal, THING } from './expectation.js';
import type { Row } from './row.js';
import { routes, rows } from './table.js';

const node = await startTenantry(t);
const { owner, credentials } = await makeCredentials(node);

function send(request: string, token: string | undefined, body?: object) {
  const [method, path] = request.replace(':project', owner.projectId).split(' ');
  return owner.as(token, { 'x-project-id': owner.projectId }).call(method, path, body);
}

/** What is wrong with the answer to this credential, if anything. */
async function fault(row: Row, name: string, credential: Credential) {
  const [request, who, status, { body, undo, except } = {}] = row;
  const reply = await send(request, credential.token, body);
  if (undo && reply.status < 300) await owner.ok(...(undo.split(' ') as [string, string]));
  const refused = except?.[name] ? undefined : refusal(row, credential);
  const expected = refused ? [refused] : [except?.[name] ?? status].flat();
  const got = refused ? `${reply.status} ${reply.body.code ?? reply.body.error}` : reply.status;
  if (!expected.some((one) => one === got))
    return `${name}: ${expected.join(' or ')} expected; ${reply.status} ${reply.text.slice(0, 200)}`;
  const leak = reply.status < 300 && who !== 'anyone' && (await leaked(reply.text, credential));
  return leak ? `${name} sees ${leak}` : undefined;
}

/** Something in a reply that is not for this credential: a name outside its scope, or a password beyond its rights. */
async function leaked(text: string, credential: Credential) {
  if (!('scope' in credential)) return undefined;
  const { scope, rank, elsewhere } = credential;
  const foreign =
    scope === 'workspace' || scope === 'tenant' ? [THING[scope]] : [owner.projectId, ...Object.values(THING)];
  const name = elsewhere && foreign.find((one) => text.includes(one));
  if (credential.kind === 'app' && /tdb_[0-9a-f]{32}/.test(text)) return 'a password';
  if (name || (rank !== 'read' && rank !== 'write') || !/tdb_[0-9a-f]{32}/.test(text)) return name;
  const vault = new Vault(node.env.TENANTRY_MASTER_KEY!);
  const stronger = await node.catalog("SELECT * FROM route_passwords WHERE role NOT IN ('read', $1)", [rank]);
  return stronger.some((row) => text.includes(vault.decrypt(row.sealed_password))) && 'a stronger password';
}

t.test('every route has a row in test/permissions/rows, and every row a route', async (t) => {
  const covered = rows.map(([request]) => findPattern(routes, request));
  t.same(
    routes.filter((route) => !covered.includes(route)),
    [],
  );
  t.same(
    rows.filter((_, index) => !covered[index]).map(([request]) => request),
    [],
  );
});

t.test('each credential gets what its row says', async (t) => {
  for (const row of rows) {
    const all = Object.entries(credentials);
    const refused = all.filter(([, credential]) => refusal(row, credential));
    const faults = await Promise.all(refused.map((entry) => fault(row, ...entry)));
    for (const entry of all.filter((entry) => !refused.includes(entry))) faults.push(await fault(row, ...entry));
    t.same(faults.filter(Boolean), [], row[0]);
  }
});
