import { randomUUID } from 'node:crypto';
import { ANCHOR, MARK_STATEMENT, markText } from '../../../../shared/engines/postgres/sql/client-mark.js';
import { sourcesReturned } from '../../../../shared/engines/postgres/sql/reads.js';
import type { Backend } from '../backend/backend.js';
import { OwnStatement } from '../backend/backend-statements.js';
import { Reply } from '../backend/replies.js';
import { isHarmlessCall, type Sql, sqlOf } from '../sql/sql.js';
import * as frontend from '../wire/frontend-messages.js';

const SOURCES_KEPT = 100;
const CONFIRM = new OwnStatement('tenantry:confirm', 'SELECT _tenantry.confirm_message($1, $2, $3)');

/**
 * Tells a workspace's capture what its triggers cannot see: which client is running, what that has read, and of blocks
 * and calls that wrote no row. Only an admin of a workspace with a blueprint has one.
 */
export class CaptureNotes {
  readonly #client = randomUUID();
  readonly #reads = new Map<string, number>();
  #statements = 0;

  get hasRead(): boolean {
    return this.#reads.size > 0;
  }

  /**
   * Call just before `sql` is sent to run; `executed` is what it runs by EXECUTE, and `bound` the rest of its Bind.
   * May give what is to be sent once it has succeeded.
   */
  announce(backend: Backend, sql: Sql, executed: Sql[], bound?: Buffer): (() => void) | undefined {
    const calls = sql.inert ? undefined : callsThatMayWrite(sql);
    if (!sql.inert && !sql.listsPrepared) this.#mark(backend, calls !== undefined);
    for (const { text, facts } of [sql, ...executed]) {
      for (const { start, end } of facts.statements) this.#noteReads(Buffer.from(text.slice(start, end), 'latin1'));
    }
    if (!calls || sql.listsPrepared) return undefined;
    const values = [sql.text, JSON.stringify(calls), JSON.stringify(bound ? textParameters(bound) : [])];
    const parameters = values.map((value) => Buffer.from(value, 'latin1'));
    return () => void backend.statements.run(CONFIRM, 'errors', parameters);
  }

  #mark(backend: Backend, confirmed: boolean): void {
    const text = markText({ client: this.#client, at: this.#statements, reads: [...this.#reads], confirmed });
    const { statements, replies } = backend;
    // Were a cancel request to strike it, PostgreSQL would skip a Query behind it, and wait for a Sync.
    const standsAlone = replies.quiet;
    statements.vacate(MARK_STATEMENT);
    const reply = statements.expect(MARK_STATEMENT, {}, new Reply('parse', standsAlone ? 'proxy' : 'errors'));
    backend.send(reply, frontend.parse(MARK_STATEMENT, frontend.untypedDefinition(text)));
    if (standsAlone) backend.send(new Reply('sync', 'proxy'), frontend.sync);
  }

  #noteReads(statement: Buffer): void {
    for (const source of sourcesReturned(statement)) {
      if (source.endsWith('()') && isHarmlessCall(source.slice(0, -2))) continue;
      this.#reads.delete(source);
      this.#reads.set(source, this.#statements);
    }
    for (const source of this.#reads.keys()) if (this.#reads.size > SOURCES_KEPT) this.#reads.delete(source);
    this.#statements++;
  }
}

/** The functions that its queries call, or none for a block or procedure. Undefined if it runs no code at all. */
export function callsThatMayWrite({ facts }: Sql): string[] | undefined {
  if (facts.statements.some(({ action }) => action?.type === 'procedure')) return [];
  const calls = facts.calls.filter((name) => !isHarmlessCall(name) && !/^(pg_|set_config$)/.test(name));
  return calls.length > 0 && facts.statements.some(({ kind }) => kind === 'SELECT') ? calls : undefined;
}

/** False stands for a value in binary form, which cannot be read without its type. */
function textParameters(bound: Buffer): (string | null | false)[] {
  const formats = bound.length < 2 ? 0 : bound.readUInt16BE(0);
  return frontend.bindParameters(bound).map((value, index) => {
    const isText = formats === 0 || bound[3 + 2 * (formats === 1 ? 0 : index)] === 0;
    return value && isText && value.toString('latin1');
  });
}

/**
 * Capture hears of a block or call that wrote no row only after its message. If that goes on to open a savepoint or
 * another transaction, a later rollback would take the news back but not the call. So an anchor is put in between.
 */
export function withAnchors({ text, facts: { statements } }: Sql): Sql | undefined {
  const lastBegin = statements.findLastIndex(({ kind }) => kind === 'BEGIN' || kind === 'START');
  let anchored = '';
  let copied = 0;
  let called = false;
  for (const [index, { kind, start }] of statements.entries()) {
    if (called && (kind === 'SAVEPOINT' || (index < lastBegin && (kind === 'COMMIT' || kind === 'END')))) {
      anchored += `${text.slice(copied, start)}${ANCHOR};`;
      copied = start;
      called = false;
    } else called ||= kind === 'DO' || kind === 'CALL' || kind === 'SELECT';
  }
  return anchored ? sqlOf(anchored + text.slice(copied)) : undefined;
}

/** What already watches `reply` counts the client's own statements, so it must not see an anchor either. */
export function hideAnchors(reply: Reply, { text, facts }: Sql): void {
  const anchors = facts.statements.map(({ start, end }) => text.slice(start, end) === ANCHOR);
  reply.hideTags((index) => anchors[index] === true);
}
