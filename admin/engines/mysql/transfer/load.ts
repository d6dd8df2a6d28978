/** Runs a dump's statements as the database's owner. All text is raw, since a dump may hold any bytes. */
import { createReadStream } from 'node:fs';
import type { PlacedDatabase } from '../../../../shared/catalog/tables/core.js';
import { namesAfter } from '../../../../shared/engines/mysql/capture/mentions.js';
import { PROGRESS_TABLE } from '../../../../shared/engines/mysql/own-table.js';
import { DEFAULT_DIALECT, type Dialect, dialectOf } from '../../../../shared/engines/mysql/sql/dialect.js';
import { statementKind } from '../../../../shared/engines/mysql/sql/kinds.js';
import { asUsersProgram, STORES_CODE } from '../../../../shared/engines/mysql/sql/programs.js';
import { Splitter } from '../../../../shared/engines/mysql/sql/split.js';
import { tokenize } from '../../../../shared/engines/mysql/sql/tokens.js';
import { messageOf, Refusal } from '../../../../shared/errors.js';
import { excerpt } from '../../../blueprints/phrases.js';
import type { LoadSource } from '../../../engine/transfer.js';
import { fileEnds } from '../../../imports/file-ends.js';
import { ReadAhead, unloadable } from '../../../imports/read-ahead.js';
import type { SourceLogin } from '../../../imports/source-login.js';
import { findDatabases } from '../../../servers/store.js';
import type { Services } from '../../../services.js';
import { readCollation } from '../dumps/definitions.js';
import { fromRaw, type RawSession, toRaw, withRawSession } from '../dumps/raw-session.js';
import { errnoOf, isUnreachable } from '../errors.js';
import { collate, collationStep, readLiveSchema } from '../imports/schema/live.js';
import { modernize, withoutGeneratedValues } from '../imports/schema/modernize.js';
import { DUMP_HEADING, withoutStraySemicolons } from '../imports/schema/sources.js';
import { targetsOf } from '../imports/schema/triage.js';
import { type SourceDatabase, withSourceDatabase } from '../imports/source/source.js';
import { type MysqlTable, readTables } from '../imports/source/structure.js';
import { rowCodec } from '../imports/source/values.js';
import { quoteName } from '../quote.js';
import { portable } from '../schema/statements/text.js';
import { loginOf } from '../servers/connections.js';
import { EXPORT_HEADING } from './export.js';

const HEAD_CHARACTERS = 1_000;
const BATCH_CHARACTERS = 1 << 20;
/** The end of a statement is certain once this much follows it. */
const LOOK_AHEAD_BYTES = 16;
const RUNS =
  /^(INSERT|REPLACE|SET|BEGIN|START TRANSACTION|COMMIT|(CREATE|ALTER|DROP) (TABLE|VIEW|INDEX|PROCEDURE|FUNCTION|TRIGGER))$/;
const PASSED_OVER =
  /^((UN)?LOCK TABLES|USE|(CREATE|ALTER|DROP) DATABASE|DROP EVENT|(CREATE|DROP) USER|GRANT|FLUSH|CHANGE|SET GLOBAL)$/;
/** What a dump sets that bears on its definitions and rows. The first is a user's variable. */
const SETTINGS =
  /^(session )?(|names\b.*|character_set_\w+|collation_connection|sql_mode|time_zone|(foreign_key|unique)_checks|autocommit)$/;
const OWN_COLLATION = /^ALTER DATABASE COLLATE \w+$/;

export async function load(
  services: Services,
  database: PlacedDatabase,
  source: LoadSource<SourceLogin>,
): Promise<string[]> {
  const collation = await replacedCollation(services, database);
  return withRawSession(services, loginOf(services, database, 'owner'), async (owner) => {
    const script = new Script(owner);
    if (collation) await script.run(collate(collation));
    if ('file' in source) await runFile(script, source.file);
    else {
      script.database = toRaw(source.login.database);
      await withSourceDatabase(services, source.login, (live) => copyLive(services, script, live));
      // Routines and triggers keep the source's. The default is part of the blueprint's schema.
      if (collation) await script.run(collate(collation));
    }
    await owner.run('COMMIT');
    return script.warnings;
  });
}

/** The default collation of the tenant's database that this one will replace. */
async function replacedCollation(
  services: Services,
  { owner_id, family }: PlacedDatabase,
): Promise<string | undefined> {
  const routed = services.catalog.selectFrom('routes').select('database_id').where('owner_id', '=', owner_id);
  const [replaced] = await findDatabases(services.catalog, (eb) =>
    eb.and([eb('family', '=', family), eb('id', 'in', routed)]),
  );
  return replaced && withRawSession(services, loginOf(services, replaced, 'owner'), readCollation);
}

class Script {
  readonly warnings: string[] = [];
  /** The source's name, which views may hold. */
  database = '\0';
  /** An export's definitions are a tenant's already, and must stay as they are. */
  modernize = modernize;
  /** How the server reads the next statement. */
  dialect: Dialect = DEFAULT_DIALECT;
  #sqlMode = '';
  #usedDatabase: string | undefined;
  /** The CREATE statements of tables with generated columns. */
  readonly #generating = new Map<string, string>();

  constructor(private readonly owner: RawSession) {}

  async run(text: string): Promise<void> {
    const { kind, need } = statementKind(text.slice(0, HEAD_CHARACTERS), this.dialect);
    const head = tokenize(text.slice(0, HEAD_CHARACTERS), this.dialect);
    const [name = ''] = namesAfter(head, /^(use|table|into|trigger|event)$/);
    const shown = excerpt(fromRaw(need === 'write' ? `${kind} ${name}` : text.slice(0, HEAD_CHARACTERS)));
    if (kind === 'USE') this.#use(name);
    if (kind === 'CREATE EVENT')
      return void this.warnings.push(`Events do not run here, so ${fromRaw(name)} was left out.`);
    if (!OWN_COLLATION.test(text)) {
      if (name.startsWith(PROGRESS_TABLE) || PASSED_OVER.test(kind)) return;
      if (kind === 'SET' && !targetsOf(head).every((target) => SETTINGS.test(target))) return;
      if (!RUNS.test(kind)) throw unloadable(`${shown} is no statement of a dump; make the file with mysqldump`);
    }
    try {
      await this.owner.run(need === 'write' ? this.#rows(text, name) : this.#definition(text, kind, name));
      if (kind === 'SET') await this.#readDialect();
    } catch (error) {
      if (!(errnoOf(error) || error instanceof Refusal) || isUnreachable(error)) throw error;
      throw unloadable(`${shown} failed: ${messageOf(error)}`);
    }
  }

  #use(name: string): void {
    if ((this.#usedDatabase ?? name) !== name) throw unloadable('it holds several databases; dump just one');
    this.database = this.#usedDatabase = name;
  }

  #rows(text: string, table: string): string {
    const definition = this.#generating.get(table);
    return definition ? withoutGeneratedValues(text, definition) : text;
  }

  #definition(text: string, kind: string, name: string): string {
    if (kind === 'CREATE TABLE' && text.includes(' GENERATED ALWAYS AS ')) this.#generating.set(name, text);
    const namesNoDatabase = kind === 'SET' || kind.endsWith(' TABLE');
    const sql = this.modernize(
      namesNoDatabase ? text : portable(text, this.database, { sql_mode: this.#sqlMode }),
      kind,
    );
    return STORES_CODE.test(kind)
      ? asUsersProgram(Buffer.from(sql, 'latin1'), this.dialect, kind).toString('latin1')
      : sql;
  }

  async #readDialect(): Promise<void> {
    const [mode = '', version, charset] = await this.owner.row('SELECT @@sql_mode, @@version, @@character_set_client');
    [this.#sqlMode, this.dialect] = [mode, dialectOf(mode, version, charset)];
  }
}

async function runFile(script: Script, file: string): Promise<void> {
  const { head, tail } = await fileEnds(file);
  if (/^-- (MySQL|MariaDB) dump/m.test(head) && !tail.includes('-- Dump completed'))
    throw unloadable('the file is cut short, and lacks the last line of a dump');
  script.database = DUMP_HEADING.exec(head)?.[1] ?? script.database;
  if (head.startsWith(EXPORT_HEADING)) script.modernize = (sql): string => sql;
  const input = new ReadAhead(createReadStream(file));
  const splitter = new Splitter({ delimiters: true });
  try {
    for (;;) {
      const { delimiter } = splitter;
      splitter.dialect = script.dialect;
      const span = splitter.next(input.bytes, 0);
      if (span && (input.ended || span.next + LOOK_AHEAD_BYTES < input.bytes.length)) {
        await script.run(input.take(span.next).toString('latin1', span.start, span.end));
      } else if (input.ended) return;
      else {
        splitter.delimiter = delimiter;
        await input.more();
        if (input.bytes.includes('*/;;'))
          input.bytes = Buffer.from(withoutStraySemicolons(input.bytes.toString('latin1')), 'latin1');
      }
    }
  } finally {
    input.close();
  }
}

/** Each table gets its rows as soon as it is made, and so before any trigger. */
async function copyLive(services: Services, script: Script, source: SourceDatabase): Promise<void> {
  source.limitSilence(services);
  await script.run(await collationStep(source));
  const tables = await readTables((sql) => source.query(sql));
  for (const { text, skip, refuse, onlyIfCreated } of await readLiveSchema(services, source)) {
    if (refuse) throw unloadable(`${text}: ${refuse}`);
    if (skip || onlyIfCreated) continue;
    await script.run(toRaw(text));
    const table = tables.find(({ sql }) => text.startsWith(`CREATE TABLE ${sql} (`));
    if (table) await copyRows(script, source, table);
  }
}

async function copyRows(script: Script, source: SourceDatabase, table: MysqlTable): Promise<void> {
  const names = table.columns.flatMap(({ name, generated }) => (generated ? [] : name));
  const { list, tuple } = rowCodec(table, names);
  let batch = '';
  const flush = (): Promise<void> => {
    const insert = `INSERT INTO ${table.sql} (${names.map(quoteName)}) VALUES ${batch.slice(1)}`;
    batch = '';
    return script.run(toRaw(insert));
  };
  let flushed: Promise<void> | undefined;
  await source.stream(`SELECT ${list.join(', ')} FROM ${table.sql}`, (row) => {
    batch += `,${tuple(row)}`;
    if (batch.length < BATCH_CHARACTERS) return undefined;
    flushed = flush();
    return flushed;
  });
  await flushed;
  if (batch) await flush();
  if (table.counter) await script.run(toRaw(`ALTER TABLE ${table.sql} AUTO_INCREMENT = ${BigInt(table.counter)}`));
}
