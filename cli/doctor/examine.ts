import { existsSync } from 'node:fs';
import { stat, statfs } from 'node:fs/promises';
import { join } from 'node:path';
import { TenantryError } from '../../shared/client/error.js';
import { plural } from '../../shared/client/plural.js';
import { type Config, readConfig } from '../../shared/config/config.js';
import { DEFAULT_ENGINE } from '../../shared/engines/index.js';
import { messageOf } from '../../shared/errors.js';
import { VERSION } from '../../shared/version.js';
import { ENGINES, toolsFor } from '../engines/index.js';
import type { Session } from '../session.js';
import { bytesText } from '../terminal/output.js';

const LOW_DISK_BYTES = 2 ** 30;
const SECRET_FILES = ['master.key', 'operator.token', 'embedded.json'];
const DAY_MS = 86_400_000;
const RENEW_WITHIN_DAYS = 14;

interface Finding {
  check: string;
  status: 'ok' | 'warn' | 'fail' | 'skipped';
  detail: string;
}

/** A sentence alone is a pass. */
type Verdict = string | Omit<Finding, 'check'>;

const warn = (detail: string): Verdict => ({ status: 'warn', detail });
const skip = (detail: string): Verdict => ({ status: 'skipped', detail });

/** A check fails by throwing. */
async function attempt(check: string, work: () => Verdict | Promise<Verdict>): Promise<Finding> {
  try {
    const verdict = await work();
    return { check, ...(typeof verdict === 'string' ? { status: 'ok', detail: verdict } : verdict) };
  } catch (error) {
    return failure(check, error);
  }
}

function failure(check: string, error: unknown): Finding {
  return { check, status: 'fail', detail: messageOf(error) };
}

/** Runs the checks in order, leaving out those that depend on one that failed. */
export async function* examine(session: Session): AsyncGenerator<Finding> {
  if (session.isLocal) yield* examineMachine();
  const api = await attempt('Admin API', () => checkApi(session));
  yield api;
  if (api.status === 'fail') return;
  yield* await examineServers(session).catch((error: unknown) => [failure('Servers', error)]);
  const login = await attempt('Login', () => checkLogin(session));
  yield login;
  if (login.status !== 'ok') return;
  yield await attempt('Pooled port', () => checkPort(session, 'database_url'));
  yield await attempt('Direct port', () => checkPort(session, 'direct_url'));
  yield* examineOtherPorts(session);
}

/** The branch main tries the default engine's ports. Each other engine in use is tried through a workspace. */
async function* examineOtherPorts(session: Session): AsyncGenerator<Finding> {
  const tried = new Set([DEFAULT_ENGINE.database]);
  if ((await session.api.get('/whoami')).scope_type === 'tenant') return;
  for await (const { id, database } of session.api.list('/workspaces', 'workspaces')) {
    if (tried.has(database)) continue;
    tried.add(database);
    yield await attempt(`${database} port`, async () =>
      checkWire(session, (await session.api.get('/workspaces/{id}', { path: { id } })).connection_string),
    );
  }
}

async function* examineMachine(): AsyncGenerator<Finding> {
  const config = (): Config => readConfig(process.env);
  const settings = await attempt('Settings', () => config() && `valid; Node ${process.versions.node}`);
  yield settings;
  if (settings.status === 'fail') return;
  for (const { descriptor, checkPrograms } of ENGINES) {
    const programs = await attempt(descriptor.database, () => checkPrograms(config()) ?? '');
    if (programs.detail) yield programs;
  }
  yield await attempt('Data directory', () => checkDataDir(config()));
}

async function checkApi(session: Session): Promise<Verdict> {
  const { version } = await session
    .as()
    .get('/health')
    .catch((error: unknown) => {
      if (error instanceof TenantryError && error.code === 'network' && !error.reason)
        error.message += ' Start it with `tenantry up`.';
      throw error;
    });
  await session.as().get('/ready');
  const ready = `${session.url} is ready, version ${version}`;
  return version === VERSION ? ready : warn(`${ready}; this command is ${VERSION}`);
}

async function checkLogin(session: Session): Promise<Verdict> {
  if (!session.token) return skip('run `tenantry login` to have the wire ports checked too');
  const { email, role, project_name } = await session.api.get('/whoami');
  return `${email}, ${role} in ${project_name}`;
}

async function checkPort(session: Session, field: 'database_url' | 'direct_url'): Promise<Verdict> {
  const { scope_type } = await session.api.get('/whoami');
  if (scope_type === 'workspace' || scope_type === 'tenant') return skip('needs a key that reaches the branch main');
  const main = await session.api.get('/projects/{id}/branches/{name}', {
    path: { ...(await session.project()), name: 'main' },
  });
  return checkWire(session, main[field]);
}

async function checkDataDir({ dataDir }: Config): Promise<Verdict> {
  if (!existsSync(dataDir)) return skip(`${dataDir} does not exist yet`);
  for (const path of SECRET_FILES.map((name) => join(dataDir, name)).filter(existsSync)) {
    if ((await stat(path)).mode & 0o077) throw new Error(`Others can read ${path}; give it mode 600.`);
  }
  const { bavail, bsize } = await statfs(dataDir);
  const room = `${dataDir}, ${bytesText(bavail * bsize)} free`;
  return bavail * bsize < LOW_DISK_BYTES ? warn(`${room}; make room before the databases need it`) : room;
}

async function checkWire(session: Session, connectionString: string): Promise<Verdict> {
  const authority = await fetch(`${session.url}/ca.pem`);
  if (!authority.ok) throw new Error(((await authority.json()) as { error: string }).error);
  const url = new URL(connectionString);
  url.search = '';
  const { valid_to } = await toolsFor(url)
    .probe(url, await authority.text())
    .catch((error: unknown) => {
      throw new Error(`${url.host}: ${messageOf(error)}`);
    });
  const days = Math.floor((Date.parse(valid_to) - Date.now()) / DAY_MS);
  const detail = `${url.host} answers a query; its certificate is good for ${plural(days, 'day')}`;
  return days < RENEW_WITHIN_DAYS ? warn(`${detail}, so renew it`) : detail;
}

/** The node does the trying, with the programs and settings that its backups use. */
async function examineServers(session: Session): Promise<Finding[]> {
  const operator = await session.operator().catch(() => undefined);
  if (!operator) return [{ check: 'Servers', status: 'skipped', detail: 'needs TENANTRY_OPERATOR_TOKEN' }];
  const { servers, catalog, store, verification } = await operator.get('/diagnosis');
  const troubled = servers.flatMap(({ host, port, problems, warnings }): Finding[] => {
    const detail = `${host}:${port}: ${[...problems, ...warnings].join(' ')}`;
    if (problems.length > 0) return [{ check: 'Servers', status: 'fail', detail }];
    return warnings.length > 0 ? [{ check: 'Servers', status: 'warn', detail }] : [];
  });
  return [
    ...(troubled.length > 0 ? troubled : [verdict('Servers', [], `${servers.length} reachable, and fit for backups`)]),
    verdict('Catalog backup', catalog.problems, 'pg_dump can read the catalog'),
    verdict('Backup store', store.problems, 'a file was written, listed, read and deleted'),
    verdict('Backups', verification.problems, 'none has failed its verification'),
  ];
}

function verdict(check: string, problems: string[], otherwise: string): Finding {
  return problems.length > 0
    ? { check, status: 'fail', detail: problems.join(' ') }
    : { check, status: 'ok', detail: otherwise };
}
