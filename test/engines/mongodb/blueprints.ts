import { BSON, type Db } from 'mongodb';
import { randomHex } from '../../../shared/secrets/tokens.js';
import type { Account } from '../../support/api.js';
import type { TenantryNode } from '../../support/tenantry.js';
import { connect, physicalUrl } from './support.js';

type Teardown = { teardown(work: () => unknown): void };

/** The URL's database, on a client that is closed when the test ends. */
export async function open(t: Teardown, url: string) {
  const client = await connect(url);
  t.teardown(() => client.close());
  return client.db();
}

/** A tenant-mode MongoDB workspace, with short ways to its routes. Its tenants' ids start with its name. */
export async function newBlueprint(t: Teardown, node: TenantryNode, account: Account, script = '') {
  const name = `b${randomHex(3)}`;
  const url: string = (await account.post('/workspaces', { name, database: 'mongodb', mode: 'tenant' }))
    .connection_string;
  const path = `/workspaces/${name}`;
  const diff = () => account.get(`${path}/diff`);
  const run = (query: string) => account.post(`${path}/queries`, { query });
  if (script) await run(script);
  return {
    name,
    path,
    url,
    diff,
    run,
    step: (statement: string) => account.post(`${path}/diff`, { statement }),
    drift: async () => (await account.get(`/blueprints/${name}/drift`)).tenants as any[],
    queued: async () => commands((await diff()).changes),
    dataSteps: async () => commands((await diff()).data_steps),
    /** The workspace's database, past the proxy. */
    direct: async () => open(t, await physicalUrl(node, url)),
    /** `db` is the superuser's way to its database. */
    async tenant(id = 'a', documents: Record<string, any[]> = {}) {
      const tenant = await account.tenant(`${name}-${id}`, name);
      const db = await open(t, await physicalUrl(node, tenant.url));
      for (const [collection, list] of Object.entries(documents)) await db.collection<any>(collection).insertMany(list);
      return { ...tenant, db };
    },
    deploy: (fields: object = {}) => account.deploy(name, fields),
    /** The reply to a deployment that may be refused. */
    tryDeploy: (fields: object = {}) => account.call('POST', '/deployments', { blueprint_id: name, ...fields }),
    withdraw: (version: string, body = {}) =>
      account.call('POST', `/blueprints/${name}/versions/${version}/withdraw`, body),
  };
}

const commands = (changes: { statement: string }[]) => changes.map(({ statement }) => JSON.parse(statement));

export const all = (db: Db, collection: string) => db.collection<any>(collection).find().sort({ _id: 1 }).toArray();

/** Each collection's options and indexes, and unless told otherwise its documents, with their types. */
export async function contentsOf(db: Db, { documents = true } = {}) {
  const contents: Record<string, unknown> = {};
  for (const { name, type, options = {} } of await db.listCollections({}, { nameOnly: false }).toArray()) {
    if (/^(_tenantry|system\.)/.test(name)) continue;
    const indexes = type === 'view' ? [] : await db.collection(name).indexes();
    const found = documents
      ? await db.collection(name).find({}, { promoteValues: false, bsonRegExp: true }).toArray()
      : [];
    const { validationLevel = 'strict', validationAction = 'error', max = 2 ** 31 - 1, ...rest } = options;
    contents[name] = {
      options: { ...rest, max, validationLevel, validationAction },
      indexes: Object.fromEntries(indexes.map((index) => [index.name, index])),
      documents: found.map((document) => BSON.EJSON.stringify(document, { relaxed: false })).sort(),
    };
  }
  return contents;
}
