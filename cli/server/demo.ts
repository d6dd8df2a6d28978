/** `--demo`: a sample blueprint with two tenants, made through the API as a user would make them. */

import { join } from 'node:path';
import type { Admin } from '../../admin/index.js';
import { type Client, createClient } from '../../shared/client/admin.js';
import { TenantryError } from '../../shared/client/error.js';
import { waitForTenant } from '../../shared/client/wait.js';
import { SetupError } from '../../shared/errors.js';
import { readIfPresent, replaceFile } from '../../shared/files.js';
import { randomHex } from '../../shared/secrets/tokens.js';
import { SAMPLE_ROWS, SAMPLE_SCHEMA } from '../engines/index.js';
import { shellQuote } from './banner.js';

const BLUEPRINT = 'shop';
const PRODUCTS: Record<string, string[]> = { acme: ['Anvil', 'Rope', 'Magnet'], globex: ['Telescope', 'Compass'] };

interface DemoAccount {
  email: string;
  password: string;
  apiKey: string;
}

/** Makes whatever part of the sample is missing, and resolves to the lines that present it. */
export async function prepareDemo(admin: Admin): Promise<string[]> {
  const { log, config } = admin.services;
  const recordPath = join(config.dataDir, 'demo.sealed');
  const { port, close } = await admin.listenPrivately();
  const url = `http://127.0.0.1:${port}`;
  // The lines about these requests would push the greeting off the screen.
  if (config.logLevel === 'info') log.level = 'warn';
  try {
    const { email, password, apiKey } = await openAccount(admin, url, recordPath);
    const client = createClient({ url, token: apiKey });
    await createBlueprint(client);
    const lines = ['Two tenants of the blueprint "shop", each with a database of its own. Try SELECT * FROM products:'];
    for (const id of Object.keys(PRODUCTS)) lines.push(await createTenant(client, id));
    return [
      ...lines,
      '',
      `In the dashboard, log in as ${email} with the password ${password}. For the command line:`,
      `  export TENANTRY_API_KEY=${apiKey}`,
    ];
  } catch (error) {
    if (!(error instanceof TenantryError)) throw error;
    throw new SetupError(
      `The sample cannot be made (${error.message.replace(/\.$/, '')}); start without --demo, or delete ${recordPath} for a new one.`,
    );
  } finally {
    await close();
    log.level = config.logLevel;
  }
}

async function openAccount({ services }: Admin, url: string, recordPath: string): Promise<DemoAccount> {
  const encrypted = await readIfPresent(recordPath);
  if (encrypted) return JSON.parse(services.vault.decrypt(encrypted.trim()));
  const operator = createClient({ url, token: services.operatorToken });
  const signUp = async (email: string): Promise<DemoAccount> => {
    const password = randomHex(8);
    const { api_key } = await operator.post('/signup', { body: { email, password, project_name: 'Demo' } });
    return { email, password, apiKey: api_key };
  };
  const account =
    (await unlessPresent(signUp('demo@example.com'))) ?? (await signUp(`demo-${randomHex(3)}@example.com`));
  await replaceFile(recordPath, `${services.vault.encrypt(JSON.stringify(account))}\n`);
  return account;
}

async function createBlueprint(client: Client): Promise<void> {
  const path = { id: BLUEPRINT };
  await unlessPresent(
    client.post('/workspaces', { body: { name: BLUEPRINT, database: 'PostgreSQL', mode: 'tenant' } }),
  );
  const { schema } = await client.get('/workspaces/{id}', { path });
  if (schema.length === 0) await client.post('/workspaces/{id}/queries', { path, body: { query: SAMPLE_SCHEMA } });
}

async function createTenant(client: Client, id: string): Promise<string> {
  const created = await unlessPresent(
    client.post('/tenants', { body: { tenant_id: id, databases: [{ blueprint: BLUEPRINT }] } }),
  );
  if (created) {
    await waitForTenant(client, id);
    await client.post('/tenants/{id}/query', {
      path: { id },
      body: { blueprint: BLUEPRINT, query: SAMPLE_ROWS, params: [PRODUCTS[id]] },
    });
  }
  const { status, databases } = await client.get('/tenants/{id}', { path: { id } });
  const url = databases[0]?.connection?.connection_string;
  return url ? `  psql ${shellQuote(url)}` : `  (${id} is ${status})`;
}

function unlessPresent<Made>(creating: Promise<Made>): Promise<Made | undefined> {
  return creating.catch((error: unknown) => {
    if (error instanceof TenantryError && error.code === 'conflict') return undefined;
    throw error;
  });
}
