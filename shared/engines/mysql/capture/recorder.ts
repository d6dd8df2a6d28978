/**
 * MySQL has no triggers on DDL, and its binary log lacks what a migration needs: writes that matched no row, reads,
 * temporary tables and variables. So whoever sends a client's statements to a workspace records them, each before it
 * runs, and then whether it committed. Sealing proves the result against the workspace's schema.
 */

import { randomUUID } from 'node:crypto';
import type { SessionSettings } from '../../../catalog/tables/blueprints.js';
import { DEFAULT_DIALECT, type Dialect, dialectOf } from '../sql/dialect.js';
import { statementKind } from '../sql/kinds.js';
import { type Token, tokenize } from '../sql/tokens.js';
import { type CatalogQueries, Journal } from './journal.js';
import {
  idsUsed,
  namesAfter,
  routinesCalled,
  splitAtCommas,
  tablesRead,
  tablesWritten,
  variablesAssigned,
  variablesIn,
} from './mentions.js';
import { withParameters } from './parameters.js';
import { STEP_SETTINGS } from './settings.js';
import { asText } from './text.js';

export const MAX_RECORDED_LENGTH = 8 * 2 ** 20;
/** It ends a statement that was longer. */
export const CUT_SHORT = ' …';
const CUT_TO = 1000;
const READS_KEPT = 16;
const IDS_KEPT = 1000;
const DEADLOCK = 1213;
const LOCK_WAIT_TIMEOUT = 1205;

const WRITES = /^(INSERT|REPLACE|UPDATE|DELETE|LOAD (DATA|XML))$/;
const EVALUATES = /^(SELECT|DO|SET)$/;
const BEGINS = /^(BEGIN|START TRANSACTION)$/;
const COMMITS_FIRST = /^(LOCK TABLES|TRUNCATE|ANALYZE|OPTIMIZE|REPAIR|CHECK)$/;
const KEEPS_OPEN = /^(SELECT|DO|SHOW|SAVEPOINT|RELEASE|ROLLBACK|PREPARE|DEALLOCATE|(CREATE|DROP) TEMPORARY TABLE)$/;
const SESSION = `SELECT CONNECTION_ID(), @@autocommit, @@version, @@character_set_client, ${STEP_SETTINGS.map((name) => `@@${name}`)} LIMIT 1`;

export interface RecorderOptions {
  catalog: CatalogQueries;
  workspaceId: string;
  /** The workspace's name on its server. */
  database: string;
  /** Runs a one-row SELECT in the client's own session, unseen by the client. */
  ask(sql: string): Promise<{ row: (string | null)[]; inTransaction: boolean }>;
}

export interface Reply {
  /** The server's error. Where the connection was lost instead, there is no reply: call `close`. */
  errno?: number;
  inTransaction: boolean;
  insertId?: number | bigint | string;
  returnedRows?: boolean;
}

interface Sent {
  kind: string;
  tokens: Token[];
  isDdl: boolean;
  recorded: boolean;
  /** For PREPARE. */
  prepares?: string;
}

/** Follows one client's session, a statement at a time. */
export class Recorder {
  readonly #journal: Journal;
  #number = 0;
  #sent: Sent | undefined;
  #session: { connectionId: string; settings: SessionSettings } | undefined;
  #dialect: Dialect = DEFAULT_DIALECT;
  #inTransaction = false;
  #begun = false;
  #transaction = 0;
  readonly #savepoints = new Map<string, number>();
  readonly #prepared = new Map<string, string>();
  readonly #temporaryTables = new Set<string>();
  readonly #reads = new Map<string, number>();
  /** Keys that the workspace generated, which a tenant would generate otherwise. */
  #insertIds: { id: string; table: string; number: number }[] = [];
  /** For each variable, the tables that its value came from; null if no recorded statement gave it. */
  readonly #variables = new Map<string, string[] | null>();

  constructor(private readonly options: RecorderOptions) {
    this.#journal = new Journal(options.catalog, options.workspaceId, randomUUID());
  }

  /** One statement is about to be sent. If this throws, it must not be. */
  async before(statement: Buffer | string): Promise<void> {
    this.#number++;
    let sent = this.#read(statement.toString());
    if (sent.kind === 'EXECUTE') {
      statement = this.#executed(sent.tokens);
      sent = this.#read(statement);
    }
    if (sent.kind === 'PREPARE') sent.prepares = await this.#textToPrepare(sent.tokens);
    if (sent.recorded) await this.#record(statement, sent);
    else if (this.#mayCommit(sent)) await this.#journal.expectCommit();
    this.#sent = sent;
  }

  /** Its reply has come, and the client has yet to see the end of it. If this throws, end the session. */
  async after(reply: Reply): Promise<void> {
    const sent = this.#sent;
    if (!sent) return;
    if (reply.errno) await this.#failed(sent, reply.errno);
    else await this.#succeeded(sent, reply);
    this.#sent = undefined;
  }

  /** The session is gone, and its transaction with it. What may have committed just then stays in doubt. */
  async close(): Promise<void> {
    if (this.#sent && this.#mayCommit(this.#sent)) return;
    await this.#rollBack().catch(() => {});
  }

  #mayCommit({ kind }: Sent): boolean {
    return !(this.#inTransaction && (WRITES.test(kind) || KEEPS_OPEN.test(kind)));
  }

  #read(text: string): Sent {
    const { kind, need } = statementKind(text, this.#dialect);
    const tokens = kind === 'SHOW' ? [] : tokenize(text.slice(0, MAX_RECORDED_LENGTH), this.#dialect);
    const mayMatter = (): boolean => variablesAssigned(tokens).length + routinesCalled(tokens).length > 0;
    const recorded = EVALUATES.test(kind)
      ? !setsSystemVariable(tokens) && mayMatter()
      : need === 'ddl' || need === 'temp' || kind === 'CALL' || kind === 'TRUNCATE' || WRITES.test(kind);
    return { kind, tokens, isDdl: need === 'ddl', recorded };
  }

  async #record(statement: Buffer | string, sent: Sent): Promise<void> {
    const { kind, tokens } = sent;
    const looksBack = tokens.some(({ word }) => word === 'row_count' || word === 'found_rows');
    const session = looksBack && this.#session ? this.#session : await this.#readSession();
    const isLong = statement.length > MAX_RECORDED_LENGTH;
    const bytes = Buffer.from(statement).subarray(0, isLong ? CUT_TO : undefined);
    const dialect = typeof statement === 'string' ? { ...this.#dialect, charset: 'utf8mb4' } : this.#dialect;
    const text = await asText(bytes, dialect, (bytes) =>
      this.#valueOf(`_${dialect.charset} X'${bytes.toString('hex')}'`),
    );
    if (WRITES.test(kind) && this.#insertIds.length > 0) {
      const used = new Set(idsUsed(tokens));
      for (const { id, table, number } of this.#insertIds) if (used.has(id)) this.#noteRead(table, number);
    }
    const assigned = variablesAssigned(tokens);
    const lacksValue = variablesIn(tokens).some(
      (name) => this.#variables.get(name) === null && !assigned.includes(name),
    );
    await this.#journal.add({
      ...session,
      number: this.#number,
      statement: isLong ? text + CUT_SHORT : text,
      context: {
        transaction: this.#transaction,
        reads: Object.fromEntries(this.#reads),
        temporaryTables: [...this.#temporaryTables],
        mayCommit: this.#mayCommit(sent) || undefined,
        incomplete: isLong || lacksValue || kind.startsWith('LOAD') || undefined,
        lasting: kind.includes('TEMPORARY') || (EVALUATES.test(kind) && assigned.length > 0) || undefined,
      },
    });
  }

  async #readSession(): Promise<{ connectionId: string; settings: SessionSettings }> {
    const { row, inTransaction } = await this.options.ask(SESSION);
    const [connectionId = '', autocommit, version, charset, ...values] = row.map(String);
    this.#inTransaction = inTransaction || autocommit === '0';
    const settings = Object.fromEntries(STEP_SETTINGS.map((name, index) => [name, values[index] ?? '']));
    this.#dialect = dialectOf(settings.sql_mode ?? '', version, charset);
    this.#session = { connectionId, settings };
    return this.#session;
  }

  /** In hex, so that the session's character set for results does not matter. */
  async #valueOf(expression: string): Promise<string> {
    const { row } = await this.options.ask(`SELECT HEX(CONVERT(${expression} USING utf8mb4)) LIMIT 1`);
    return Buffer.from(row[0] ?? '', 'hex').toString();
  }

  async #textToPrepare(tokens: Token[]): Promise<string> {
    const source = tokens[3];
    if (source?.type !== 'variable') return source?.value ?? '';
    for (const table of this.#sourcesOf([source])) this.#noteRead(table, this.#number);
    return this.#valueOf(source.text);
  }

  #executed(tokens: Token[]): string {
    const values = tokens.filter(({ type }) => type === 'variable').map(({ text }) => ({ literal: text }));
    return withParameters(this.#prepared.get(tokens[1]?.value.toLowerCase() ?? '') ?? '', values, this.#dialect);
  }

  async #succeeded(sent: Sent, reply: Reply): Promise<void> {
    const { kind, tokens } = sent;
    const savepoint = tokens.findLast(({ type }) => type !== ';')?.value.toLowerCase() ?? '';
    const toSavepoint = kind === 'ROLLBACK' && tokens.some(({ word }) => word === 'to');
    const ends = kind === 'COMMIT' || (kind === 'ROLLBACK' && !toSavepoint);
    if (kind === 'SAVEPOINT') this.#savepoints.set(savepoint, this.#number);
    else if (toSavepoint) await this.#journal.rollBack(this.#savepoints.get(savepoint));
    else if (kind === 'ROLLBACK') await this.#journal.rollBack();
    if (!reply.inTransaction || ends || BEGINS.test(kind) || COMMITS_FIRST.test(kind)) await this.#journal.commit();

    if (ends || BEGINS.test(kind)) this.#begun = reply.inTransaction;
    if (ends || BEGINS.test(kind) || !(this.#begun || reply.inTransaction)) this.#transaction++;
    this.#inTransaction = reply.inTransaction;
    this.#learn(sent, reply);
  }

  /** An error does not say what became of the transaction. DDL commits it even if it fails, unless it cannot be parsed. */
  async #failed({ kind, isDdl, recorded }: Sent, errno: number): Promise<void> {
    if (recorded) await this.#journal.removeLast();
    const commits = isDdl || COMMITS_FIRST.test(kind);
    const mayEnd = commits || kind === 'COMMIT' || kind === 'CALL' || errno === DEADLOCK || errno === LOCK_WAIT_TIMEOUT;
    if (!mayEnd || !this.#journal.hasOpen) return;
    this.#inTransaction = (await this.options.ask('SELECT 1 LIMIT 1')).inTransaction;
    if (!this.#inTransaction) await (commits ? this.#journal.commit() : this.#rollBack());
  }

  async #rollBack(): Promise<void> {
    await this.#journal.rollBack();
    await this.#journal.commit();
  }

  #learn({ kind, tokens, recorded, prepares }: Sent, { insertId, returnedRows }: Reply): void {
    if (prepares !== undefined) this.#prepared.set(tokens[1]?.value.toLowerCase() ?? '', prepares);
    const tables = /^(CREATE TEMPORARY|DROP( TEMPORARY)?) TABLE$/.test(kind) ? namesAfter(tokens, /^tables?$/) : [];
    for (const table of tables) this.#temporaryTables[kind.startsWith('DROP') ? 'delete' : 'add'](table);
    if (EVALUATES.test(kind) || kind === 'CALL' || kind === 'HANDLER') {
      const sources = this.#sourcesOf(tokens);
      // An empty result counts: it may be a loop that met no row.
      const reads = returnedRows || (kind === 'SELECT' && !tokens.some(({ word }) => word === 'into'));
      if (reads) for (const source of sources) this.#noteRead(source, this.#number);
      const assigned = kind === 'CALL' ? variablesIn(tokens) : variablesAssigned(tokens);
      for (const name of assigned) this.#variables.set(name, recorded ? sources : null);
    }
    const id = String(insertId ?? 0);
    if (WRITES.test(kind) && id !== '0' && !givesOwnKey(tokens, id)) {
      const given = { id, table: tablesWritten(tokens)[0] ?? '', number: this.#number };
      this.#insertIds = [...this.#insertIds.slice(-IDS_KEPT), given];
    }
  }

  #sourcesOf(tokens: Token[]): string[] {
    return [
      ...new Set([
        ...tablesRead(tokens, this.options.database),
        ...routinesCalled(tokens).map((name) => `${name}()`),
        ...variablesIn(tokens).flatMap((name) => this.#variables.get(name) ?? []),
      ]),
    ];
  }

  #noteRead(source: string, number: number): void {
    const latest = Math.max(number, this.#reads.get(source) ?? 0);
    this.#reads.delete(source);
    this.#reads.set(source, latest);
    const [oldest = ''] = this.#reads.keys();
    if (this.#reads.size > READS_KEPT) this.#reads.delete(oldest);
  }
}

/** A step is given its settings, so a statement that changes or saves those is not repeated. */
function setsSystemVariable(tokens: Token[]): boolean {
  if (tokens[0]?.word !== 'set') return false;
  const items = splitAtCommas(tokens.slice(1));
  return items.some(([first]) => first?.type !== 'variable') || tokens.some(({ type }) => type === '@@');
}

/** The server reports an insert id then too. */
function givesOwnKey(tokens: Token[], id: string): boolean {
  const values = tokens.findIndex(({ word }) => /^(values?|select)$/.test(word));
  const columns = tokens.slice(0, values < 0 ? undefined : values);
  const listsKey = !columns.some(({ type }) => type === '(') || columns.some(({ value }) => /^id$/i.test(value));
  return listsKey && tokens.some(({ value }) => value === id);
}
