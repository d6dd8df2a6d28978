/** What every client has to get right, whatever its language. */
import type { Test } from 'tap';
import type { Account } from '../support/api.js';
import { type App, POOL_SIZE, type Sample } from './rig.js';

const AWKWARD = `Zoë's "café"; DROP TABLE notes -- \\ 🐘`;

/** What the scenarios need of an engine. */
interface Rig {
  account: Account;
  workspace(name: string): Promise<{ url: string }>;
  query(url: string, sql: string): Promise<any[]>;
  backendsOf(url: string): Promise<number>;
  /** The refusal of DDL, with the hint that names the blueprint's workspace. */
  ddlRefusal(blueprint: string): RegExp;
}

export async function checkEverydayUse(t: Test, rig: Rig, app: App, url: string) {
  const stored = async () => (await rig.query(url, 'SELECT title FROM notes ORDER BY id')).map(({ title }) => title);
  const [first, second] = [await app('add', 'first'), await app('add', 'second')];
  await app('rename', second, AWKWARD);
  t.equal(await app('titles'), `first|${AWKWARD}`, 'creates, updates and reads');
  await app('remove', first);
  t.same(await stored(), [AWKWARD], 'deletes');

  t.equal(await app('transact', 'kept', 'commit'), '1', 'a transaction sees its own row');
  t.equal(await app('transact', 'lost', 'rollback'), '1');
  t.same(await stored(), [AWKWARD, 'kept'], 'commits and rolls back');

  t.equal(await app('crowd'), Array(64).fill(1).join('|'), 'eight callers at once each see their own rows');
  const crowd = (await stored()).slice(2);
  t.same([crowd.length, crowd.filter((title) => title.startsWith('commit')).length], [32, 32]);
  t.equal(await rig.backendsOf(url), POOL_SIZE, 'on a smaller pool');
}

export interface MigrationTool {
  sample: Sample;
  /** Starts its application, unless that is `app.js`. */
  command?: string[];
  /** What it writes beside its migrations, and so stays in the workspace. */
  ownWrites?: RegExp;
  /** Makes `notes (id, title, author)`. */
  migrateFirst(url: string): Promise<unknown>;
  /** Adds `byline`, fills it with `author` in capitals, and drops `author`. */
  migrateSecond(url: string): Promise<unknown>;
  /** Asks the tool itself. */
  isUpToDate(url: string): Promise<boolean>;
}

/** Two migrations from workspace to tenant, under an application that stays connected. */
export async function checkMigrations(t: Test, rig: Rig, tool: MigrationTool) {
  const { account } = rig;
  const { name } = tool.sample;
  const workspace = await rig.workspace(name);
  const tenant = await account.tenant(`${name}-early`, name);
  const diff = `/workspaces/${name}/diff`;

  await tool.migrateFirst(workspace.url);
  t.has(await account.deploy(name), { status: 'completed', completed_tenants: 1 }, 'the first migration deploys');
  t.ok(await tool.isUpToDate(tenant.url), 'the tool finds the tenant up to date');
  const app = tool.sample.start(t, tenant.url, tool.command);
  await checkEverydayUse(t, rig, app, tenant.url);
  await rig.query(tenant.url, "UPDATE notes SET author = 'ada'");
  const titles = await app('titles');

  await tool.migrateSecond(workspace.url);
  t.notOk(await tool.isUpToDate(tenant.url), 'the second migration is pending on the tenant');
  const { data_steps } = await account.get(diff);
  const steps = data_steps.filter(({ statement, kept }: any) => kept || !tool.ownWrites?.test(statement));
  t.match(steps, { length: 1, 0: { statement: /update .*notes.*upper/is, kept: true } }, 'its backfill is kept');
  t.has(await account.deploy(name), { status: 'completed', completed_tenants: 1 });

  const rows = await rig.query(tenant.url, 'SELECT * FROM notes');
  const rests = new Set(rows.map(({ id, title, ...rest }) => JSON.stringify(rest)));
  t.strictSame([...rests], ['{"byline":"ADA"}'], "the tenant's rows went through all three steps");
  t.equal(await app('titles'), titles, 'the connected application goes on');
  t.ok(await tool.isUpToDate(tenant.url), 'the tenant is up to date again');
  const late = await account.tenant(`${name}-late`, name);
  t.ok(await tool.isUpToDate(late.url), 'and so is a new one');
  t.match((await account.get(`/blueprints/${name}/drift`)).tenants, [{ drifted: false }, { drifted: false }]);
  return { app, workspace, tenant };
}

/** A tool that makes the schema from its models is refused on a tenant, until the workspace's result is deployed. */
export async function checkSynchronizing(t: Test, rig: Rig, sample: Sample, ...command: string[]) {
  const name = `${sample.name}_synced`;
  const workspace = await rig.workspace(name);
  const app = sample.start(t, (await rig.account.tenant(name, name)).url);
  await t.rejects(app(...command), rig.ddlRefusal(name), 'synchronizing a tenant is refused');
  await sample.start(t, workspace.url)(...command);
  t.has(await rig.account.deploy(name), { status: 'completed', completed_tenants: 1 });
  await t.resolves(app(...command), 'and has nothing to do after a deployment');
  t.equal(await app('add', 'first'), '1');
}
