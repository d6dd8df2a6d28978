/**
 * Every source becomes the SQL of a dump, which the database's owner runs. In a dump rows come before constraints and
 * triggers, so cycles do no harm and nothing fires.
 */
import { createReadStream } from 'node:fs';
import { pipeline } from 'node:stream/promises';
import pg from 'pg';
import { from as copyFrom } from 'pg-copy-streams';
import { isUnreachable } from '../../../../shared/catalog/errors.js';
import type { PlacedDatabase } from '../../../../shared/catalog/tables/core.js';
import { EXTENSIONS_SCHEMA, withExtensionRights } from '../../../../shared/engines/postgres/extensions.js';
import { listPrograms } from '../../../../shared/engines/postgres/programs.js';
import { excerpt } from '../../../blueprints/phrases.js';
import type { Bytes } from '../../../engine/dumps.js';
import type { LoadSource } from '../../../engine/transfer.js';
import { fileEnds } from '../../../imports/file-ends.js';
import { silentSource } from '../../../imports/reach-source.js';
import { ReadAhead, unloadable } from '../../../imports/read-ahead.js';
import type { SourceLogin } from '../../../imports/source-login.js';
import { ProgramFailure } from '../../../servers/program.js';
import type { Services } from '../../../services.js';
import { shareLargeObjectsSql } from '../databases/privileges.js';
import { asPublic, oneSchemaArgs } from '../imports/schema/one-schema.js';
import { takesRows } from '../imports/schema/script.js';
import { runDiscardingRows, TEXT_SETTINGS_SQL } from '../imports/schema/session.js';
import { excuse, triage } from '../imports/schema/triage.js';
import { connectSource, disconnect, sourceFailure } from '../imports/source/connect.js';
import { type ProgramCall, programsFrom, streamProgram } from '../servers/client-program.js';
import { withDatabase } from '../servers/connections.js';
import { loadBesideDump } from './beside-dump.js';
import { notUtf8, readRows, readStatement } from './script.js';

const WITHOUT_THE_SERVERS = [
  '--no-owner',
  '--no-privileges',
  '--no-tablespaces',
  '--no-security-labels',
  '--no-publications',
  '--no-subscriptions',
  '--exclude-schema=_tenantry',
  `--exclude-schema=${EXTENSIONS_SCHEMA}`,
];
const OF_PG_DUMP = ['--no-password', '--encoding=UTF8', '--lock-wait-timeout=120s'];
/** With the empty search path that a dump sets, a function in a check or an index would not find what it calls. */
const PASSED_OVER = /^(SELECT pg_catalog\.set_config\('search_path'|(CREATE|ALTER|COMMENT ON) EVENT TRIGGER )/;
const OTHER_ENCODING = /^SET client_encoding = '(?!UTF8'|SQL_ASCII')/;
/** What `--clean` puts first. */
const CLEANS = /^(DROP|ALTER) /;

export async function load(
  services: Services,
  database: PlacedDatabase,
  source: LoadSource<SourceLogin>,
): Promise<string[]> {
  const input = new ReadAhead(await scriptOf(services, source));
  try {
    await withDatabase(services, database, 'owner', async (client) => {
      await client.query(TEXT_SETTINGS_SQL);
      await runScript(client, input, source.schema);
      // A script may have left its transaction open.
      await client.query('COMMIT');
      await client.query('ANALYZE');
    });
    const warnings = 'login' in source ? await loadBesideDump(services, database, source) : [];
    await withDatabase(services, database, 'superuser', (client) => client.query(shareLargeObjectsSql(database)));
    return warnings;
  } catch (error) {
    if (!(error instanceof ProgramFailure)) throw error;
    if ('login' in source) throw sourceFailure(error);
    throw unloadable(`the file is damaged, cut short or from a newer pg_dump (${error.message})`);
  } finally {
    input.close();
  }
}

async function scriptOf(services: Services, source: LoadSource<SourceLogin>): Promise<Bytes> {
  const programs = programsFrom(
    services,
    Math.max(0, ...listPrograms(services.config.pgBin).map(({ major }) => major)),
  );
  if ('login' in source) {
    const { client, endpoint } = await connectSource(services, source.login);
    disconnect(client);
    const { user, password, database } = source.login;
    const args = [
      ...WITHOUT_THE_SERVERS,
      ...OF_PG_DUMP,
      ...(source.schema ? ['--strict-names', ...oneSchemaArgs(source.schema)] : []),
    ];
    return streamUntilSilent(services, {
      programs,
      name: 'pg_dump',
      args,
      login: { ...endpoint, user, password, database, settings: {} },
    });
  }
  const { head, tail } = await fileEnds(source.file);
  if (head.startsWith('PGDMP') || head.startsWith('toc.dat\0')) {
    const args = [...WITHOUT_THE_SERVERS, '--file=-', ...(head.startsWith('PGDMP') ? [] : ['--format=tar'])];
    return streamProgram(services, { programs, name: 'pg_restore', args, input: createReadStream(source.file) });
  }
  if (head.includes('-- PostgreSQL database cluster dump'))
    throw unloadable("it is pg_dumpall's; dump one database with pg_dump");
  if (head.includes('-- PostgreSQL database dump') && !tail.includes('-- PostgreSQL database dump complete')) {
    throw unloadable('the file is cut short, and lacks the last line of a dump');
  }
  return createReadStream(source.file, { start: head.startsWith('\xef\xbb\xbf') ? 3 : 0 });
}

/** The time that its reader takes does not count as silence. */
async function* streamUntilSilent(services: Services, call: ProgramCall): AsyncGenerator<Buffer> {
  const silence = new AbortController();
  const watch = (): NodeJS.Timeout =>
    setTimeout(() => silence.abort(silentSource(services)), services.config.loadSilenceSeconds * 1000);
  const signal = AbortSignal.any([services.signal, silence.signal]);
  let timer = watch();
  try {
    for await (const chunk of streamProgram({ ...services, signal }, call)) {
      clearTimeout(timer);
      yield chunk;
      timer = watch();
    }
  } finally {
    clearTimeout(timer);
  }
}

async function runScript(client: pg.Client, input: ReadAhead, schema: string | undefined): Promise<void> {
  const rename = schema ? asPublic(schema) : (text: string): string[] => [text];
  let hasCreated = false;
  const defined = new Set<string>();
  for (let given = await readStatement(input); given !== undefined; given = await readStatement(input)) {
    if (OTHER_ENCODING.test(given)) throw notUtf8();
    for (const text of rename(given)) {
      const found = triage(text);
      const rows = takesRows(text) ? readRows(input) : undefined;
      hasCreated ||= found.kind.startsWith('CREATE') && !found.skip;
      if (found.skip || PASSED_OVER.test(text) || (!hasCreated && CLEANS.test(text))) {
        for await (const _ of rows ?? []);
        continue;
      }
      if (found.refuse) throw unloadable(`${excerpt(text)}: ${found.refuse}`);
      // A dump turns it off, and the owner is bound where it is forced.
      if (found.kind.startsWith('REFRESH')) await client.query('SET row_security = on');
      // One schema and the source's `public` may each have an object of this name. Only a copy can be left out.
      const mayClash = schema && /^CREATE(?! (SCHEMA|EXTENSION)$)/.test(found.kind) && !defined.has(text);
      if (mayClash) defined.add(text);
      const running = rows
        ? pipeline(rows, client.query(copyFrom(text)))
        : runDiscardingRows(client, withExtensionRights(text));
      await running.catch((error: unknown) => {
        if (!(error instanceof pg.DatabaseError) || isUnreachable(error)) throw error;
        // Whether an extension or a repeated definition is missed shows when the schemas are compared.
        const isHarmless =
          found.kind === 'CREATE EXTENSION' || (!found.table && excuse(found, error.code ?? '', error.message));
        if (isHarmless && mayClash)
          throw unloadable(`${excerpt(text)} differs between ${schema} and public, which become one; rename either`);
        if (!isHarmless) throw unloadable(`${excerpt(text.replace(/ VALUES .*/s, ''))} failed: ${error.message}`);
      });
    }
  }
}
