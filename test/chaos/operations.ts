import { setTimeout as sleep } from 'node:timers/promises';
import type { ChaosEngine } from './engine.js';
import type { Installation } from './installation.js';
import type { Random } from './random.js';

/** Tenants that come and go. No client writes to them, so they may be rolled back. */
export const visitorsOf = ({ prefix }: ChaosEngine) => [`${prefix}visitor-a`, `${prefix}visitor-b`];
export const branchOf = ({ prefix }: ChaosEngine) => `${prefix}copy`;

/** Keeps asking either admin node for deployments, moves, backups and the like, whatever it answers, until `stop`. */
export function startOperations(installation: Installation, engine: ChaosEngine, tenants: string[], random: Random) {
  const { blueprint, places } = engine;
  const branches = `/projects/${installation.account.projectId}/branches`;
  /** Replies that blame Tenantry itself: a fault must show as a 503 or a refusal. */
  const internalErrors: string[] = [];
  let [changes, stopped] = [0, false];

  async function call(method: string, path: string, body?: object) {
    const api = installation.at(random.pick(installation.admins));
    const reply = await api.call(method, path, body).catch((error) => {
      if (!(error instanceof TypeError)) throw error;
    });
    if (reply?.status === 500)
      internalErrors.push(`${method} ${path} answered 500, request ${reply.headers.get('x-request-id')}`);
    return reply && reply.status < 300 ? reply.body : undefined;
  }

  async function deploy() {
    for (const query of engine.change(++changes)) await call('POST', `/workspaces/${blueprint}/queries`, { query });
    await call('POST', '/deployments', { blueprint_id: blueprint });
  }

  async function visit() {
    const id = random.pick(visitorsOf(engine));
    const databases = [{ blueprint, ...random.pick(places) }];
    if (await call('POST', '/tenants', { tenant_id: id, databases })) return;
    const backup = random.between(0, 1) && (await call('POST', `/tenants/${id}/backup`));
    if (backup) await call('POST', `/tenants/${id}/rollback`, { storage_path: backup.paths[0] });
    else await call('DELETE', `/tenants/${id}?hard=true`);
  }

  async function branch() {
    const from = { tenant: random.pick(tenants), blueprint };
    if (!(await call('POST', branches, { name: branchOf(engine), from })))
      await call('DELETE', `${branches}/${branchOf(engine)}`);
  }

  const move = () => call('PATCH', `/tenants/${random.pick(tenants)}/isolation`, { blueprint, ...random.pick(places) });
  const backUp = () => call('POST', `/tenants/${random.pick(tenants)}/backup`);
  const running = [[move], [move, backUp], [deploy, backUp, visit, branch]].map(async (choices) => {
    while (!stopped) {
      await random.pick<() => Promise<unknown>>(choices)();
      await sleep(random.between(1_000, 4_000));
    }
  });
  return {
    internalErrors,
    async stop() {
      stopped = true;
      await Promise.all(running);
    },
  };
}
