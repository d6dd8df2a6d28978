import { ER, MysqlError } from '../../../../shared/engines/mysql/errors.js';
import type { Dialect } from '../../../../shared/engines/mysql/sql/dialect.js';
import type { KnownResults } from '../../../../shared/engines/mysql/sql/rewrite.js';
import { CHARACTER_SETS } from '../../../../shared/engines/mysql/sql/scan.js';
import { CAPABILITY, COLUMN_FLAG, STATUS, TYPE } from '../../../../shared/engines/mysql/wire/constants.js';
import type { Column } from '../../../../shared/engines/mysql/wire/messages.js';
import { Refusal } from '../../../../shared/errors.js';
import type { ServerConnection } from './connection.js';
import type { Inspector } from './inspector.js';

const MAX_CARRIED_BYTES = 16 << 20;
const MAX_CARRIED_VARIABLES = 1_000;
/** The first follow the database and the collation, and the rest are the session's by another name. */
const NOT_CARRIED = /_database$|^(character_set_connection|last_insert_id|identity|rand_seed\d|statement_id)$/;
const OWN_VARIABLE = /^tenantry_/i;
/** It tells the time unless it has been set. */
const TIMESTAMP = 'IF(ABS(@@timestamp - UNIX_TIMESTAMP(SYSDATE(6))) > 2, @@timestamp, 0)';

/** What a client has made of its session, so that another backend can go on with it. */
export class SessionState {
  /** The default database, if it is not the client's own. */
  database: string | undefined;
  /** The server's flags after the last statement. */
  status: number = STATUS.autocommit;
  /** Unknown again after whatever may change it. */
  dialect: Dialect | undefined;
  /** Rises with each session on a server that the client has had. What it prepared in an earlier one is gone. */
  generation = 0;
  /** `maybe`: it has run only what hardly ever leaves a trace. */
  unsaved: 'no' | 'maybe' | 'yes' = 'no';
  /** It may have set something for its next transaction alone, which no variable shows. */
  mayHaveSetNextTransaction = false;
  /** Of the last statement. */
  rowCount = 0;
  hasWarnings = false;
  /** What the last statement left in a backend that the client has lost since. */
  carried: { results: KnownResults; warnings: Buffer[] | undefined } | undefined;
  /** It has called a procedure, which may have set any variable. */
  hasCalled = false;
  /** As SQL, by name. A system variable that has been set since the last `save` has no value yet. */
  readonly #settings = new Map<string, string>();
  #variables: string[] = [];
  /** As SET TRANSACTION takes it. */
  #nextTransaction: string | undefined;

  /** Without `collation` it is as after COM_RESET_CONNECTION, with the server's own. */
  constructor(client?: { collation: number; capabilities: number; selectLimit?: number }) {
    for (const name of CHARACTER_SETS) this.#settings.set(name, String(client?.collation || 'DEFAULT'));
    if (client?.selectLimit) this.#settings.set('sql_select_limit', String(client.selectLimit));
    if ((client?.capabilities ?? 0) & CAPABILITY.ignoreSpace) {
      this.#settings.set('sql_mode', "CONCAT_WS(',', NULLIF(@@sql_mode, ''), 'IGNORE_SPACE')");
    }
  }

  get heldBytes(): number {
    return this.#variables.reduce((sum, { length }) => sum + length, 0);
  }

  noteSetting(name: string): void {
    if (/^\w+$/.test(name) && !NOT_CARRIED.test(name) && !this.#settings.has(name)) this.#settings.set(name, 'DEFAULT');
    if (name === 'sql_mode' || name === 'character_set_client') this.dialect = undefined;
    if (name.startsWith('transaction_')) this.mayHaveSetNextTransaction = true;
  }

  /** Reads it from a session that is about to be thrown away. Throws what the client is to be told if that fails. */
  async save(connection: ServerConnection, inspector: Inspector): Promise<void> {
    const { variables, pins } = await inspector.inspect(connection.id, false);
    for (const pin of pins) throw cannotCarry(`a routine or trigger has left it a ${pin}`);
    const warnings = this.hasWarnings ? (await connection.query('SHOW WARNINGS')).messages : undefined;
    const read = (expressions: string[]): Promise<string[]> => readLiterals(connection, expressions);
    const readSettings = (): string[] =>
      [...this.#settings.keys()].map((name) => (name === 'timestamp' ? TIMESTAMP : `@@SESSION.${name}`));
    let [foundRows = '0', insertId, ...values] = await read(['FOUND_ROWS()', 'LAST_INSERT_ID()', ...readSettings()]);
    if (connection.reply.status & STATUS.inTransaction) throw cannotCarry('it has a transaction open');
    this.mayHaveSetNextTransaction ||= this.hasCalled;
    this.#nextTransaction = this.mayHaveSetNextTransaction
      ? await readNextTransaction(connection, inspector)
      : undefined;
    if (this.hasCalled) {
      for (const name of await changedSettings(connection)) this.noteSetting(name);
      values = await read(readSettings());
    }
    for (const [index, name] of [...this.#settings.keys()].entries()) this.#settings.set(name, values[index] as string);
    this.carried ??= { results: { row_count: String(this.rowCount), found_rows: foundRows }, warnings };

    const names = variables
      .filter((name) => !OWN_VARIABLE.test(name))
      .map((name) => `@\`${name.replaceAll('`', '``')}\``);
    const literals = names.length > 0 ? await readVariables(connection, names) : [];
    this.#variables = [`last_insert_id = ${insertId}`, ...names.map((name, index) => `${name} = ${literals[index]}`)];
    this.unsaved = 'no';
    this.hasCalled = this.hasWarnings = false;
  }

  /** Into a new session. `own` are the proxy's assignments. */
  async restore(connection: ServerConnection, own: string[]): Promise<void> {
    const settings = Array.from(this.#settings, ([name, value]) => `@@SESSION.${name} = ${value}`);
    await connection.query(`SET ${[...this.#variables, ...settings, ...own]}`);
    if (connection.reply.warnings > 0) await connection.query('DO 0');
    if (this.#nextTransaction) await connection.query(`SET TRANSACTION ${this.#nextTransaction}`);
    this.status = connection.reply.status;
    this.dialect = undefined;
    this.generation++;
  }
}

function cannotCarry(why: string): Refusal {
  return new Refusal('terminated', `this connection had to give up its backend, and ${why}`, 'Connect again.');
}

/** Begins it, and looks at it from outside. */
async function readNextTransaction(connection: ServerConnection, inspector: Inspector): Promise<string> {
  await connection.query('START TRANSACTION');
  const characteristics = await inspector.transactionOf(connection.id);
  await connection.query('ROLLBACK AND NO CHAIN NO RELEASE');
  if (!characteristics) throw cannotCarry("the server's performance_schema does not show its next transaction");
  return characteristics;
}

/** Those that differ from the server's. */
async function changedSettings(connection: ServerConnection): Promise<string[]> {
  const read = async (scope: string): Promise<Map<string, string>> => {
    const sql = `SELECT CAST(variable_name AS BINARY), CAST(variable_value AS BINARY) FROM performance_schema.${scope}_variables LIMIT 10000`;
    return new Map((await connection.query(sql)).rows.map(([name, value]) => [String(name), String(value)]));
  };
  const [session, global] = [await read('session'), await read('global')];
  return [...global].flatMap(([name, value]) => ((session.get(name) ?? value) === value ? [] : name));
}

async function readVariables(connection: ServerConnection, names: string[]): Promise<string[]> {
  const tooMuch = new MysqlError(
    ER.outOfResources,
    cannotCarry('its user variables are too many or too large to move').message,
  );
  if (names.length > MAX_CARRIED_VARIABLES) throw tooMuch;
  await connection.query('SET NAMES utf8mb4');
  const { rows } = await connection.query(`SELECT ${names.map((name) => `LENGTH(${name})`)} LIMIT 1`);
  if (rows.flat().reduce((sum, length) => sum + Number(length?.toString() ?? 0), 0) > MAX_CARRIED_BYTES) throw tooMuch;
  return readLiterals(connection, names);
}

/** Each as SQL that gives the same value, type and collation under any settings. */
async function readLiterals(connection: ServerConnection, expressions: string[]): Promise<string[]> {
  const parts = expressions.map(
    (it) => `NULLIF(${it}, ${it}), CAST(${it} AS BINARY), CAST(COLLATION(${it}) AS BINARY)`,
  );
  const { columns, rows } = await connection.query(`SELECT ${parts} LIMIT 1`);
  const [row = []] = rows;
  return expressions.map((expression, at) => {
    const [column, value] = [columns[3 * at] as Column, row[3 * at + 1]];
    // That variable keeps a collation too, which only the definitions of columns show.
    const isResults = expression === '@@SESSION.character_set_results' && value && String(value) !== 'binary';
    return isResults ? String(column.collation) : literalOf(column, value, String(row[3 * at + 2]));
  });
}

function literalOf({ type, flags }: Column, value: Buffer | null | undefined, collation: string): string {
  if (!value) return 'NULL';
  if (type === TYPE.longLong || type === TYPE.long)
    return `CAST(${value} AS ${flags & COLUMN_FLAG.unsigned ? 'UN' : ''}SIGNED)`;
  if (type === TYPE.double) return value.includes('e') ? String(value) : `${value}e0`;
  if (type === TYPE.newDecimal) return value.includes('.') ? String(value) : `CAST(${value} AS DECIMAL(65))`;
  return `_${collation.split('_')[0]} x'${value.toString('hex')}' COLLATE \`${collation}\``;
}
