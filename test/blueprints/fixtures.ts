import { randomHex } from '../../shared/secrets/tokens.js';
import type { Account } from '../support/api.js';
import { query } from '../support/postgres.js';
import { until } from '../support/wait.js';

/** A tenant-mode workspace of its own, with short ways to its routes. Its tenants' ids start with its name. */
export async function newBlueprint(account: Account, ddl = '') {
  const name = `b${randomHex(3)}`;
  const { url } = await account.workspace(name, { ddl });
  const path = `/workspaces/${name}`;
  const diff = () => account.get(`${path}/diff`);
  const drift = async () => (await account.get(`/blueprints/${name}/drift`)).tenants as any[];
  return {
    name,
    path,
    url,
    diff,
    drift,
    /** Sends each text as a message of its own. */
    async run(...messages: string[]) {
      for (const message of messages) await query(url, message);
    },
    queued: async () => statements((await diff()).changes),
    dataSteps: async () => statements((await diff()).data_steps),
    tenant: (id = 'a') => account.tenant(`${name}-${id}`, name),
    deploy: (fields: object = {}) => account.deploy(name, fields),
    /** The reply to a deployment that may be refused. */
    tryDeploy: (fields: object = {}) => account.call('POST', '/deployments', { blueprint_id: name, ...fields }),
    versions: async () => (await drift()).map(({ version }) => version),
  };
}

const statements = (changes: { statement: string }[]) => changes.map(({ statement }) => statement);

export function ended(account: Account, jobId: string) {
  return until('the deployment ends', async () => {
    const job = await account.get(`/deployments/${jobId}`);
    return !['pending', 'running'].includes(job.status) && job;
  });
}

/** The first column of a query's rows. */
export async function values(url: string, text: string) {
  return (await query(url, text)).map((row) => Object.values(row)[0]);
}

export function columnsOf(url: string, table: string) {
  return values(
    url,
    `SELECT attname FROM pg_attribute WHERE attrelid = '${table}'::regclass AND attnum > 0 AND NOT attisdropped ORDER BY attnum`,
  );
}
