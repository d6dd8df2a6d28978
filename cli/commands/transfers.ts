import { createWriteStream, openAsBlob } from 'node:fs';
import { access, constants, rename, rm, stat } from 'node:fs/promises';
import { basename } from 'node:path';
import { pipeline } from 'node:stream/promises';
import type { Command } from 'commander';
import { TenantryError } from '../../shared/client/error.js';
import type { Body } from '../../shared/client/index.js';
import { DESCRIPTORS } from '../../shared/engines/index.js';
import { codeOf, messageOf } from '../../shared/errors.js';
import { list, noWait, text, toggle, verb } from '../define.js';
import { CommandError, EXIT } from '../exit.js';
import type { Session } from '../session.js';
import { tableText } from '../terminal/output.js';
import { blueprintFlag, blueprintOf } from './tenant-blueprint.js';
import { followTenant } from './tenant-view.js';
import { askSource, followImport, reportText } from './workspace-imports.js';

type DatabaseName = Body<'post', '/workspaces'>['database'];

const acceptDifferences = toggle(
  '--accept-differences',
  "Keep a schema that is not the blueprint's; it shows as drift",
);

export function addTransferVerbs(tenants: Command): void {
  verb(tenants, 'load <id> [file]', {
    about:
      'Fill an empty tenant from a dump file, or from a live database whose URL is asked for or read from standard input',
    examples: ['tenants load acme acme.dump', 'tenants load acme --schema acme < url.txt'],
    flags: {
      blueprint: blueprintFlag,
      schema: text('--schema <name>', "Only this one of the source's schemas, which becomes public"),
      acceptDifferences,
      wait: noWait,
    },
    async run(session, [id, file], flags) {
      const path = { id };
      const fields = { blueprint: await blueprintOf(session, id, flags.blueprint), schema: flags.schema };
      if (file) {
        if (file.includes('://'))
          throw new CommandError('A URL holds a password; give it on standard input, or when asked.');
        const blob = await blobOf(file);
        const query = { ...fields, accept_differences: flags.acceptDifferences };
        await session.api.upload('/tenants/{id}/load', blob, { path, query });
      } else {
        const body = { ...fields, connection: await askSource(), accept_differences: flags.acceptDifferences };
        await session.api.post('/tenants/{id}/load', { path, body });
      }
      await followTenant(session, id, flags.wait);
    },
  });
  verb(tenants, 'export <id> [file]', {
    about: "Write a tenant's database to a file (- for standard output) that its engine's own tools read",
    examples: ['tenants export acme', 'tenants export acme - | pg_restore --dbname=copy'],
    flags: { blueprint: blueprintFlag },
    async run(session, [id, given], flags) {
      const query = { blueprint: await blueprintOf(session, id, flags.blueprint) };
      const { body, headers } = await session.api.download('/tenants/{id}/export', { path: { id }, query });
      const bytes = body as unknown as AsyncIterable<Uint8Array>;
      if (given === '-') return pipeline(bytes, process.stdout, { end: false }).catch(cutOff);
      const file = given ?? basename(/filename="(.+)"/.exec(headers.get('content-disposition') ?? '')?.[1] ?? id);
      const partial = `${file}.partial`;
      try {
        if (
          await access(file).then(
            () => true,
            () => false,
          )
        )
          await session.confirm(`This replaces ${file}.`);
        await pipeline(bytes, createWriteStream(partial, { mode: 0o600 })).catch(cutOff);
        await rename(partial, file);
      } finally {
        if (!body?.locked) await body?.cancel();
        await rm(partial, { force: true });
      }
      session.done({ file }, `Wrote ${file}.`);
    },
  });
}

async function blobOf(file: string): Promise<Blob> {
  try {
    await access(file, constants.R_OK);
    if ((await stat(file)).isFile()) return await openAsBlob(file);
  } catch (error) {
    throw new CommandError(`Cannot read ${file} (${codeOf(error)}); check the path.`);
  }
  throw new CommandError(`${file} is a folder or a pipe; give a dump that is one file.`);
}

function cutOff(error: unknown): never {
  throw new CommandError(`The export did not get to its end (${messageOf(error)}).`, EXIT.failed);
}

export function addAdoptCommand(program: Command): void {
  verb(program, 'adopt <blueprint>', {
    about:
      'Turn a server with a database for each customer into a blueprint and tenants; its URL is asked for, or read from standard input',
    examples: [
      "adopt shop --match 'customer_*' --dry-run < url.txt",
      'adopt shop --schemas --exclude reports < url.txt',
    ],
    flags: {
      schemas: toggle('--schemas', "Each customer has a schema of the URL's database"),
      match: text('--match <pattern>', "Which to take, with one * that stands for the tenant's id"),
      exclude: list('--exclude <name>', 'Databases or schemas to leave out'),
      model: text('--model <name>', 'Whose schema the blueprint gets; by default the commonest'),
      region: text('--region <region>', 'Where its new tenants go'),
      acceptDifferences,
      dryRun: toggle('--dry-run', 'Only list the tenants; it still creates the workspace, empty'),
      wait: noWait,
    },
    async run(session, [id], { schemas, match, exclude, model, region, acceptDifferences, dryRun, wait }) {
      const connection = await askSource();
      await ensureWorkspace(session, id, connection);
      const from = schemas ? 'schemas' : 'databases';
      const reply = await session.api.post('/workspaces/{id}/adopt', {
        path: { id },
        body: {
          connection,
          from,
          match,
          exclude,
          model,
          region,
          accept_differences: acceptDifferences,
          dry_run: dryRun,
        },
      });
      if (reply.model) session.remark(`The blueprint's schema is that of ${reply.model}.`);
      if (!reply.import_id) return session.show(reply, tableText(reply.tenants, ['source', 'tenant_id', 'exists']));
      if (reply.schema?.errors.length) for (const line of reportText(reply.schema).split('\n')) session.remark(line);
      if (wait) return followImport(session, id, reply.import_id);
      session.done(
        reply,
        `The adoption has begun. To follow it: tenantry workspaces import-watch ${id} ${reply.import_id}`,
      );
    },
  });
}

async function ensureWorkspace({ api }: Session, name: string, connection: string): Promise<void> {
  await api.get('/workspaces/{id}', { path: { id: name } }).catch(async (error: unknown) => {
    if (!(error instanceof TenantryError && error.code === 'not_found')) throw error;
    await api.post('/workspaces', { body: { name, mode: 'tenant', database: databaseOf(connection) } });
  });
}

/** By a URL's scheme. Keywords such as `host=db` are PostgreSQL's. */
function databaseOf(connection: string): DatabaseName {
  const [, scheme = 'postgresql'] =
    /^\s*(?:jdbc:)?([a-z]+)[\w+]*:\/\//i.exec(connection.replace(/mariadb/i, 'mysql')) ?? [];
  const engine = DESCRIPTORS.find(({ schemes }) => schemes.includes(scheme.toLowerCase()));
  if (engine) return engine.database as DatabaseName;
  throw new CommandError(`No engine has URLs that begin with ${scheme}://.`);
}
