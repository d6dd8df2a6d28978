import { pipeline } from 'node:stream/promises';
import pg from 'pg';
import { from as copyFrom } from 'pg-copy-streams';
import { PostgresError } from 'pg-error-enum';
import { isUnreachable } from '../../../../../shared/catalog/errors.js';
import { withExtensionRights } from '../../../../../shared/engines/postgres/extensions.js';
import type { ApplySchema, SchemaReport } from '../../../../engine/imports.js';
import { markUndone, type Result, type StepRun, summarize } from '../../../../imports/schema/report.js';
import type { Services } from '../../../../services.js';
import { connect, loginOf } from '../../servers/connections.js';
import type { Step } from './script.js';
import { excuse, type Triage, triage } from './triage.js';

/** Steps were cut and classified under these, so the server must read them in the same way. */
const TEXT_SETTINGS: Record<string, string> = { client_encoding: 'UTF8', standard_conforming_strings: 'on' };
export const TEXT_SETTINGS_SQL = 'SET client_encoding = UTF8; SET standard_conforming_strings = on';
const NOT_RUN = 'An earlier statement of its transaction failed.';

/** Runs the steps in the workspace under the login that an admin has on the wire, and so with no more rights. */
export function applySchema(services: Services, steps: Step[]): ApplySchema {
  return async ({ database, statementTimeoutMs: statement_timeout }, onEnd) => {
    const client = await connect(services, loginOf(services, database, 'admin'), { statement_timeout });
    let report: SchemaReport | undefined;
    try {
      await client.query(TEXT_SETTINGS_SQL);
      report = summarize(await new ScriptSession(client).run(steps));
      return report;
    } finally {
      await client.end();
      await onEnd(report);
    }
  };
}

/** Runs steps one by one as psql does: each commits by itself, unless the script begins a transaction. */
export class ScriptSession {
  readonly #runs: StepRun[] = [];
  /** Where in the runs the open transaction and each of its savepoints began. */
  #marks: { savepoint?: string; at: number }[] = [];
  #textSettingsChanged = false;
  #foundExisting: string | undefined;

  constructor(private readonly client: pg.Client) {
    client.connection.on('parameterStatus', ({ parameterName, parameterValue }) => {
      this.#textSettingsChanged ||= (TEXT_SETTINGS[parameterName] ?? parameterValue) !== parameterValue;
    });
    client.on('notice', ({ message }) => {
      if (message?.endsWith('already exists, skipping')) this.#foundExisting = message;
    });
  }

  async run(steps: Step[]): Promise<StepRun[]> {
    for (const step of steps) {
      const found = triage(step.text);
      const before = this.client.getTransactionStatus();
      const result = await this.#attempt(step, found);
      this.#followTransaction(found, result, before === 'E');
      this.#runs.push({ step, result });
    }
    this.#undoFrom(this.#marks[0]?.at, 'Its transaction was never committed.');
    return this.#runs;
  }

  async #attempt(step: Step, found: Triage): Promise<Result> {
    const skip = step.skip ?? found.skip;
    if (skip) return { status: 'skipped', reason: skip };
    if (found.refuse) return { status: 'failed', error: found.refuse };
    if (step.cutShort) return { status: 'failed', error: 'Its rows have no closing \\. line; the file is cut short.' };
    this.#foundExisting = undefined;
    try {
      await this.#execute(step);
    } catch (error) {
      if (!(error instanceof pg.DatabaseError) || isUnreachable(error)) throw error;
      // pg reports an error before it has heard the transaction's new status.
      await this.client.query('');
      const { code: sqlstate = '', message, hint } = error;
      const reason = sqlstate === PostgresError.IN_FAILED_SQL_TRANSACTION ? NOT_RUN : excuse(found, sqlstate, message);
      const endsTransaction =
        sqlstate !== PostgresError.IN_FAILED_SQL_TRANSACTION && this.client.getTransactionStatus() === 'E';
      if (reason && !endsTransaction) return { status: 'skipped', reason };
      return { status: 'failed', error: hint ? `${message}. ${hint}` : message, sqlstate };
    }
    if (this.#foundExisting && found.kind.startsWith('CREATE')) {
      return { status: 'skipped', reason: `It already exists, and stays as it is (${this.#foundExisting}).` };
    }
    return { status: 'executed', kind: found.kind, table: found.table };
  }

  async #execute({ text, rows }: Step): Promise<void> {
    if (this.#textSettingsChanged && this.client.getTransactionStatus() !== 'E') {
      await this.client.query(TEXT_SETTINGS_SQL);
      this.#textSettingsChanged = false;
    }
    if (rows) return pipeline([rows], this.client.query(copyFrom(text)));
    await runDiscardingRows(this.client, withExtensionRights(text));
  }

  #followTransaction({ outline }: Triage, result: Result, wasFailed: boolean): void {
    const done = result.status === 'executed';
    const at = this.#runs.length;
    const savepoint = outline.split(' ').at(-1);
    if (done && outline.startsWith('savepoint ')) this.#marks.push({ savepoint, at });
    else if (done && /^rollback (\w+ )?to /.test(outline)) {
      this.#undoFrom(this.#marks.findLast((mark) => mark.savepoint === savepoint)?.at, 'It was rolled back.');
    } else if (/^(commit|end|rollback|abort)\b/.test(outline) && this.client.getTransactionStatus() !== 'E') {
      const committed = done && !wasFailed && /^(commit|end)/.test(outline);
      if (!committed) this.#undoFrom(this.#marks[0]?.at, 'Its transaction was rolled back.');
      this.#marks = [];
    }
    if (this.#marks.length === 0 && this.client.getTransactionStatus() !== 'I') this.#marks.push({ at });
  }

  #undoFrom(at: number | undefined, reason: string): void {
    if (at !== undefined) markUndone(this.#runs.slice(at), reason);
  }
}

/** The extended protocol takes one statement only. With a listener for rows, pg keeps none in memory. */
export function runDiscardingRows(client: pg.Client, text: string): Promise<unknown> {
  return new Promise((resolve, reject) => {
    const query = new pg.Query({ text, queryMode: 'extended' } as pg.QueryConfig);
    client.query(
      query
        .on('row', () => {})
        .on('end', resolve)
        .on('error', reject),
    );
  });
}
