import { createWriteStream } from 'node:fs';
import { rename, rm } from 'node:fs/promises';
import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import type { Command } from 'commander';
import { createDataClient, type DataClient } from '../../shared/client/data.js';
import { TenantryError } from '../../shared/client/error.js';
import { plural } from '../../shared/client/plural.js';
import type { Statement } from '../../shared/client/sql.js';
import { send } from '../../shared/client/transport.js';
import { codeOf } from '../../shared/errors.js';
import { parseExactly, stringify } from '../../shared/raw-json.js';
import { choice, repeated, text, toggle, verb } from '../define.js';
import { splitScript } from '../engines/index.js';
import { CommandError, EXIT } from '../exit.js';
import type { Session } from '../session.js';
import { gridText, printable, withoutEnvelope } from '../terminal/output.js';
import { readText } from '../terminal/prompt.js';
import { blueprintFlag, blueprintOf } from './tenant-blueprint.js';

const TEMPORARY_TOKEN_MS = 10 * 60_000;
const LONGEST_TIMEOUT_MS = 2 ** 31 - 1;

const ENDING_SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const;
const EXACT = { parse: parseExactly };

const statementFlags = {
  file: text('-f, --file <path>', 'Read the SQL from a file, or from standard input for -'),
  param: repeated('--param <value>', 'The value of $1, or of the first ?, as text; repeat it for the others'),
  tenant: text('--tenant <id>', "In this tenant's database"),
  blueprint: blueprintFlag,
  branch: text('--branch <name>', 'In this branch'),
};

interface Result {
  columns?: { name: string }[];
  rows?: unknown[];
  documents?: unknown[];
  value?: unknown;
  row_count: number;
  rows_affected?: number;
}

async function statementOf(
  given: string | undefined,
  flags: { file?: string; param?: string[] },
): Promise<{ query: string; params?: string[] }> {
  if (Boolean(given) === Boolean(flags.file))
    throw new CommandError('Give the SQL either as an argument or with --file.');
  return { query: given ?? (await readText(flags.file ?? '-')), params: flags.param };
}

function requireOnePlace(places: Record<string, unknown>): void {
  if (Object.values(places).filter(Boolean).length === 1) return;
  throw new CommandError(`Say where to run it with exactly one of ${Object.keys(places).join(', ')}.`);
}

function resultText(result: Result): string {
  const { columns = [], rows = [], documents, value, row_count, rows_affected = row_count } = result;
  if (value !== undefined) return printable(stringify(value));
  if (documents) {
    const count = `(${plural(row_count, 'document')})`;
    return [...documents.map((document) => printable(stringify(document))), count].join('\n');
  }
  const cell = (value: unknown): string =>
    value === null ? 'NULL' : typeof value === 'object' ? stringify(value) : String(value);
  const cells = (row: unknown): unknown[] =>
    Array.isArray(row) ? row : columns.map(({ name }) => (row as Record<string, unknown>)[name]);
  const grid =
    columns.length > 0
      ? `${gridText([columns.map(({ name }) => name), ...rows.map((row) => cells(row).map(cell))])}\n`
      : '';
  const changed = rows_affected > row_count ? ` of ${rows_affected} changed` : '';
  return `${grid}(${plural(row_count, 'row')}${changed})`;
}

function showExactly(session: Session, reply: object, text: string): void {
  console.log(session.options.json ? stringify(withoutEnvelope(reply)) : text);
}

/** A signal aborts `work`, which can then clean up; a second one ends the process. */
async function interruptibly(work: (signal: AbortSignal) => Promise<void>): Promise<void> {
  const interruption = new AbortController();
  const interrupt = (): void => interruption.abort(new CommandError('Cancelled.', EXIT.interrupted));
  for (const signal of ENDING_SIGNALS) process.once(signal, interrupt);
  try {
    await work(interruption.signal);
  } finally {
    for (const signal of ENDING_SIGNALS) process.off(signal, interrupt);
  }
}

/** The Data API needs a token of its own: TENANTRY_DATA_TOKEN, or one that is made for this call and revoked after it. */
async function withDataClient(
  session: Session,
  place: { branch?: string; tenant?: string; blueprint?: string },
  scopes: ('query:admin' | 'data:export')[],
  work: (client: DataClient, signal: AbortSignal) => Promise<void>,
): Promise<void> {
  const workWith = (token: string): Promise<void> =>
    interruptibly((signal) => work(createDataClient({ url: session.url, token, ...place, ...EXACT }), signal));
  const given = process.env.TENANTRY_DATA_TOKEN;
  if (given) return workWith(given);
  const path = await session.project();
  const body = {
    name: 'tenantry command',
    scopes,
    branches: place.branch ? [place.branch] : undefined,
    tenants: place.tenant ? [place.tenant] : undefined,
    allow_literals: true,
    rate_limit: { timeout_ms: LONGEST_TIMEOUT_MS },
    expires_at: new Date(Date.now() + TEMPORARY_TOKEN_MS).toISOString(),
  };
  const { token, token_id } = await session.api.post('/projects/{id}/data-api/tokens', { path, body });
  try {
    await workWith(token);
  } finally {
    // If this fails too, the token soon expires.
    await session.api
      .delete('/projects/{id}/data-api/tokens/{token_id}', { path: { ...path, token_id } })
      .catch(() => {});
  }
}

/** The file appears only once it is whole. */
async function save(bytes: AsyncIterable<Uint8Array> | string[], output: string | undefined): Promise<void> {
  const draft = output && `${output}.partial`;
  try {
    await pipeline(Readable.from(bytes), draft ? createWriteStream(draft) : process.stdout, { end: Boolean(draft) });
    if (draft) await rename(draft, output);
  } catch (error) {
    if (codeOf(error) === 'EPIPE') return;
    if (draft) await rm(draft, { force: true });
    if (error instanceof CommandError) throw error;
    const cause = codeOf(error)
      ? `could not be written (${codeOf(error)})`
      : 'broke off before its end; the audit trail says why';
    throw new CommandError(`The export ${cause}.`, EXIT.failed);
  }
}

async function saveResult(
  session: Session,
  reply: { result: Result; result_url?: string },
  output: string,
): Promise<void> {
  if (!reply.result_url) {
    const { rows, documents, value } = reply.result;
    return save(
      (rows ?? documents ?? [value].flat()).map((item) => `${stringify(item)}\n`),
      output,
    );
  }
  const url = session.url + new URL(reply.result_url).pathname;
  const ask = (method: string): Promise<Response> =>
    send(session, new Request(url, { method, headers: { authorization: `Bearer ${session.token}` } }), true);
  try {
    await save((await ask('GET')).body as ReadableStream<Uint8Array>, output);
  } finally {
    // If this fails, the result expires.
    await ask('DELETE').catch(() => {});
  }
}

export function addQueryCommands(program: Command): void {
  verb(program, 'query [sql]', {
    about: 'Run SQL in a tenant, a workspace, a branch, or every tenant of a blueprint',
    examples: [
      "query 'SELECT * FROM orders WHERE id = $1' --param 7 --tenant acme",
      "query 'SELECT count(*) FROM orders' --all-tenants --blueprint shop",
      'query --file schema.sql --workspace shop',
    ],
    flags: {
      ...statementFlags,
      workspace: text('--workspace <name>', 'In this workspace'),
      allTenants: toggle('--all-tenants', 'In every tenant of --blueprint'),
      output: text('-o, --output <path>', 'Write the whole result to this file as NDJSON, with no limit on its rows'),
    },
    async run(session, [given], flags) {
      const { tenant, workspace, branch, allTenants, output } = flags;
      requireOnePlace({
        '--tenant': tenant,
        '--workspace': workspace,
        '--branch': branch,
        '--all-tenants': allTenants,
      });
      const statement = await statementOf(given, flags);
      if (allTenants && output) throw new CommandError('--output takes the result of one database; name that.');
      if (branch && !output && (await queryDataApi(session, statement, branch))) return;
      const body = {
        ...statement,
        row_mode: session.options.json || output ? 'object' : 'array',
        overflow: output ? 'url' : undefined,
      } as const;
      if (allTenants) return queryAllTenants(session, body, flags.blueprint);
      const api = session.apiWith(EXACT);
      const reply = tenant
        ? await api.post('/tenants/{id}/query', {
            path: { id: tenant },
            body: { ...body, blueprint: await blueprintOf(session, tenant, flags.blueprint) },
          })
        : branch
          ? await api.post('/projects/{id}/branches/{name}/query', {
              path: { ...(await session.project()), name: branch },
              body,
            })
          : await api.post('/workspaces/{id}/queries', { path: { id: workspace ?? '' }, body });
      if (output) return saveResult(session, reply, output);
      showExactly(session, reply, resultText(reply.result));
      if (reply.truncated)
        session.remark(
          'The result is cut off at its limit; --output, `tenantry export` and `tenantry connect` have none.',
        );
    },
  });
  verb(program, 'export [sql]', {
    about: "Stream a query's rows from a tenant or a branch, as CSV or NDJSON",
    examples: [
      "export 'SELECT * FROM orders' --tenant acme -o orders.csv",
      "export 'TABLE events' --branch main | wc -l",
    ],
    flags: {
      ...statementFlags,
      output: text('-o, --output <path>', 'Write to this file'),
      format: choice('--format <format>', 'By default csv for a .csv file, else ndjson', ['csv', 'ndjson']),
      raw: toggle('--raw', 'Leave CSV cells that look like formulas as they are'),
    },
    async run(session, [given], flags) {
      const { tenant, branch, output, raw } = flags;
      requireOnePlace({ '--tenant': tenant, '--branch': branch });
      const statement = await statementOf(given, flags);
      const blueprint = tenant && (await blueprintOf(session, tenant, flags.blueprint));
      const format = flags.format ?? (/\.csv$/i.test(output ?? '') ? 'csv' : 'ndjson');
      await withDataClient(session, { tenant, blueprint, branch }, ['data:export'], async (client, signal) =>
        save(await client.export(statement, { format, raw, signal }), output),
      );
    },
  });
}

/** Resolves to false, with nothing run, for a branch of an engine that the Data API does not serve. */
async function queryDataApi(session: Session, statement: Statement, branch: string): Promise<boolean> {
  try {
    await queryBranch(session, statement, branch);
    return true;
  } catch (error) {
    if (error instanceof TenantryError && error.reason === 'other_engine') return false;
    throw error;
  }
}

/** The Data API takes a script only as a list of statements. The result is the last one's, as elsewhere. */
function queryBranch(session: Session, statement: Statement, branch: string): Promise<void> {
  const parts = statement.params ? [] : splitScript(statement.query).map((query) => ({ query }));
  return withDataClient(session, { branch }, ['query:admin'], async (client, signal) => {
    const last = parts.length > 1 ? (await client.transaction(parts, { signal })).at(-1) : undefined;
    const { rows, columns, row_count } = last ?? (await client.query(statement, { signal }));
    const result = { rows, columns, row_count };
    showExactly(session, { result }, resultText(result));
  });
}

async function queryAllTenants(
  session: Session,
  body: { query: string },
  blueprint: string | undefined,
): Promise<void> {
  if (!blueprint) throw new CommandError('--all-tenants needs --blueprint.');
  const reply = await session.apiWith(EXACT).post('/admin/query', { body: { ...body, blueprint, all_tenants: true } });
  const parts = (reply.results ?? []).map((one) =>
    'error' in one
      ? printable(`${one.tenant}: ${one.error}`)
      : `${one.tenant}:\n${resultText(one.result)}${one.truncated ? ' cut off' : ''}`,
  );
  showExactly(session, reply, parts.join('\n\n') || 'No tenants.');
  if (reply.failed) process.exitCode = EXIT.failed;
}
