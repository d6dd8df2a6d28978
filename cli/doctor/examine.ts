import { TenantryError } from '../../shared/client/error.js';
import { type Config, readConfig } from '../../shared/config/config.js';
import { VERSION } from '../../shared/version.js';
import { checkPrograms } from '../engines/index.js';
import type { Session } from '../session.js';
import { attempt, type Finding, failure, skip, type Verdict, warn } from './finding.js';
import { checkDataDir } from './machine.js';
import { examineServers } from './servers.js';
import { checkWire } from './wire.js';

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
}

async function* examineMachine(): AsyncGenerator<Finding> {
  const config = (): Config => readConfig(process.env);
  const settings = await attempt('Settings', () => config() && `valid; Node ${process.versions.node}`);
  yield settings;
  if (settings.status === 'fail') return;
  yield await attempt('PostgreSQL', () => checkPrograms(config()));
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
  const authority = await fetch(`${session.url}/ca.pem`);
  if (!authority.ok) throw new Error(((await authority.json()) as { error: string }).error);
  return checkWire(main[field], await authority.text());
}
