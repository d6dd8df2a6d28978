import type { Client } from './admin.js';
import { TenantryError } from './error.js';

const DEFAULT_MAX_POOLS = 50;
/** The `code` that drivers of PostgreSQL, MySQL and MongoDB give it. Redis's have only its message. */
const WRONG_PASSWORD: unknown[] = ['28P01', 'ER_ACCESS_DENIED_ERROR', 18];

export interface Endable {
  end(): Promise<unknown>;
}

export interface TenantPoolsOptions<Pool> {
  client: Client;
  blueprint: string;
  /** Makes a driver's pool, such as `(url) => new pg.Pool({ connectionString: url, max: 4 })`. */
  open(connectionString: string): Pool;
  /** Pools open at once; the least recently used idle one is closed to make room. The default is 50. */
  max?: number;
}

export interface TenantPools<Pool> {
  /** Lends the tenant's pool, which stays open until `work` has ended. Waits while `max` other pools are in use. */
  use<Result>(tenantId: string, work: (pool: Pool) => Promise<Result>): Promise<Result>;
  /** Closes every pool, once its work has ended. */
  end(): Promise<void>;
}

interface Entry<Pool> {
  pool: Promise<Pool>;
  users: number;
}

/** Gives an application a connection pool for each tenant, without a pool for every tenant staying open. */
export function tenantPools<Pool extends Endable>(options: TenantPoolsOptions<Pool>): TenantPools<Pool> {
  /** In order of last use. */
  const current = new Map<string, Entry<Pool>>();
  let openCount = 0;
  let ended = false;
  let waiting: (() => void)[] = [];
  const nextChange = (): Promise<void> => new Promise((resolve) => waiting.push(resolve));

  function announce(): void {
    const woken = waiting;
    waiting = [];
    for (const wake of woken) wake();
  }

  async function open(id: string): Promise<Pool> {
    const tenant = await options.client.get('/tenants/{id}', { path: { id } });
    const database = tenant.databases.find(({ blueprint }) => blueprint === options.blueprint);
    if (database?.connection) return options.open(database.connection.connection_string);
    if (database) throw new TenantryError('conflict', `Tenant "${id}" is ${tenant.status}, and takes no connections.`);
    throw new TenantryError('not_found', `Tenant "${id}" has no database of blueprint "${options.blueprint}".`);
  }

  async function close(entry: Entry<Pool>): Promise<void> {
    await entry.pool.then((pool) => pool.end()).catch(() => {});
    openCount--;
    announce();
  }

  async function borrow(tenantId: string): Promise<Entry<Pool>> {
    while (!ended && !current.has(tenantId) && openCount >= (options.max ?? DEFAULT_MAX_POOLS)) {
      const idle = [...current].find(([, { users }]) => users === 0);
      if (idle) current.delete(idle[0]);
      await (idle ? close(idle[1]) : nextChange());
    }
    if (ended) throw new Error('These tenant pools were ended.');
    if (!current.has(tenantId)) openCount++;
    const entry = current.get(tenantId) ?? { pool: open(tenantId), users: 0 };
    current.delete(tenantId);
    current.set(tenantId, entry);
    entry.users++;
    return entry;
  }

  return {
    async use(tenantId, work) {
      const entry = await borrow(tenantId);
      let opened = false;
      try {
        const pool = await entry.pool;
        opened = true;
        return await work(pool);
      } catch (error) {
        // After a rotation the password is refused; the next use reads the new one.
        const { code, message } = (error ?? {}) as { code?: unknown; message?: unknown };
        const stale = !opened || WRONG_PASSWORD.includes(code) || /^WRONGPASS/.test(String(message));
        if (stale && current.get(tenantId) === entry) current.delete(tenantId);
        throw error;
      } finally {
        if (--entry.users === 0 && current.get(tenantId) !== entry) await close(entry);
        announce();
      }
    },
    async end() {
      ended = true;
      const idle = [...current.values()].filter(({ users }) => users === 0);
      current.clear();
      announce();
      await Promise.all(idle.map(close));
      while (openCount > 0) await nextChange();
    },
  };
}
