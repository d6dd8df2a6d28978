import { HEADER_BYTES } from '../../../../shared/engines/postgres/message-reader.js';
import { SQLSTATE, sqlstateOf } from '../../../../shared/engines/postgres/sqlstate.js';
import type { Refusal } from '../../../../shared/errors.js';
import type { Backend } from '../backend/backend.js';
import { Reply } from '../backend/replies.js';
import { type Incoming, sqlTooLong } from '../client/incoming.js';
import type { Definition, Sql } from '../sql/sql.js';
import { type Candidate, templateOf } from '../state/auto-prepare.js';
import { type Readiness, Statement } from '../state/client-statements.js';
import { restoreAfterDiscard, restoreSettings } from '../state/state-transfer.js';
import { BACKEND } from '../wire/backend-messages.js';
import * as frontend from '../wire/frontend-messages.js';
import { Shortcut } from './auto-prepared-run.js';
import type { Flow } from './flow.js';
import { UNBOUND } from './guard.js';
import { rememberIfAccepted } from './known-statements.js';
import { RefusedMessage, staleShape } from './refusal.js';
import { tagAsTruncate } from './restart-identity.js';
import { failBeyond, mayReturnRows } from './row-limit.js';
import type { Screening } from './statement-policy.js';

const { TARGET, nameAt, nameEnd } = frontend;

interface Portal {
  sql: Sql;
  rows: number;
  /** The rest of its Bind, where a workspace's capture may want the values. */
  bound?: Buffer;
  begun?: boolean;
}

/** Sends on the messages of the extended protocol. A method returns false when its message must be offered again. */
export class ExtendedRequests {
  /** The current message may take a `Shortcut`: it is the first on a backend fresh from the pool, or inside a transaction. */
  mayShortcut: 'first' | 'inside' | undefined = undefined;
  /** A repeated statement that has run, whose plan may be due for a look. */
  repeated: Candidate | undefined = undefined;
  shortcut: Shortcut | undefined = undefined;
  #bindsShortcut = false;
  #portals: Map<string, Portal> | undefined;
  #unnamedPortal: Portal | undefined;

  constructor(
    private readonly screening: Screening,
    private readonly flow: Flow,
  ) {}

  reset(): void {
    this.#portals = this.#unnamedPortal = this.shortcut = this.repeated = undefined;
    this.#bindsShortcut = false;
  }

  parse(backend: Backend, input: Incoming): boolean {
    const { statements, guard, pool, state } = this.screening;
    const { bytes, start, end, definition } = input;
    const name = nameAt(bytes, start + HEADER_BYTES, nameEnd(bytes, start + HEADER_BYTES, end));
    if (!definition) return this.#refuseParse(backend, name, sqlTooLong(), undefined);
    const { sql, body } = definition;
    const refusal =
      guard.refuse(pool.route, sql, UNBOUND) ?? (name ? statements.refuseAnother(body.length) : undefined);
    if (refusal) return this.#refuseParse(backend, name, refusal, sql);
    if (this.mayShortcut && !name && this.#takeShortcut(backend, input, definition)) return true;
    // The result of an EXECUTE is described by its statement.
    if (sql.usesPrepared && statements.alignFor(backend, sql) === 'wait') return false;
    if (name) {
      if (statements.alignName(backend, name) === 'wait') return false;
      if (statements.get(name)) return this.flow.forward(backend, new Reply('parse', 'client', sql), input);
      if (!pool.direct) backend.statements.makeRoom();
    }
    const shareable = name && !sql.personal && !sql.facts.timeLiteral && !state.settingsInFlux;
    const context = shareable ? `${pool.schema.generation} ${state.settings.meaningKey}` : undefined;
    const standIn = this.screening.standInFor(sql)?.concat(body.slice(sql.text.length));
    const statement = new Statement(sql, standIn ?? body, context);
    const reply = new Reply('parse', input === this.flow.expansion ? 'errors' : 'client', sql);
    if (!pool.direct) rememberIfAccepted(this.screening, statement, reply);
    statements.expect(backend, name, statement, reply);
    if (standIn) backend.send(reply, frontend.parse(name, standIn));
    else this.flow.forward(backend, reply, input);
    if (name && !pool.direct) statements.learnShape(backend, name, statement);
    return true;
  }

  bind(backend: Backend, input: Incoming): boolean {
    const { screening, flow } = this;
    if (this.#bindsShortcut && this.shortcut) {
      this.#bindsShortcut = false;
      const { sql } = this.shortcut.candidate.definition;
      this.#unnamedPortal = { sql, rows: 0 };
      screening.note(sql);
      this.shortcut.bind(input);
      return true;
    }
    const { bytes, start, end } = input;
    const portalEnd = nameEnd(bytes, start + HEADER_BYTES, end);
    const statementEnd = nameEnd(bytes, portalEnd + 1, end);
    const name = nameAt(bytes, portalEnd + 1, statementEnd);
    if (!screening.identity.beforeBind(backend, screening.statements, name)) return false;
    const readiness = this.#align(backend, name);
    if (readiness === 'wait') return false;
    const sql = screening.statements.get(name)?.sql;
    if (sql) {
      const { calls } = sql.facts;
      const setsByParameter = !sql.inert && (calls.includes('set_config') || screening.pool.schema.mayRunText(calls));
      const parameters = setsByParameter ? frontend.bindParameters(bytes.subarray(statementEnd + 1, end)) : undefined;
      const refusal = readiness === 'stale' ? staleShape() : screening.refuse(sql, parameters);
      if (refusal) return refuse(backend, refusal, sql);
      screening.note(sql, parameters);
      const portalName = nameAt(bytes, start + HEADER_BYTES, portalEnd);
      const portal: Portal = { sql, rows: 0 };
      if (screening.pool.route.captured && !sql.inert)
        portal.bound = Buffer.from(bytes.subarray(statementEnd + 1, end));
      if (portalName) this.#portals = (this.#portals ?? new Map()).set(portalName, portal);
      else this.#unnamedPortal = portal;
    }
    return flow.forward(backend, new Reply('bind', input === flow.expansion ? 'errors' : 'client', sql), input);
  }

  describe(backend: Backend, input: Incoming): boolean {
    const reply = new Reply('describe', 'client');
    if (input.bytes[input.start + HEADER_BYTES] === TARGET.statement) {
      const readiness = this.#align(backend, targetName(input));
      if (readiness === 'wait') return false;
      if (readiness === 'stale') return refuse(backend, staleShape(), undefined);
    }
    if (input === this.flow.expansion) reply.watch = (type) => type !== BACKEND.noData;
    return this.flow.forward(backend, reply, input);
  }

  execute(backend: Backend, input: Incoming): boolean {
    const { screening, flow } = this;
    const { bytes, start, end } = input;
    const portalEnd = nameEnd(bytes, start + HEADER_BYTES, end);
    if (portalEnd + 5 !== end) throw frontend.malformed();
    const name = nameAt(bytes, start + HEADER_BYTES, portalEnd);
    const portal = name ? this.#portals?.get(name) : this.#unnamedPortal;
    const sql = portal?.sql;
    const personal = sql !== undefined && screening.identity.concerns(sql);
    const readiness = personal ? screening.identity.beforeExecute(backend, sql) : 'ready';
    if (readiness !== 'ready') return readiness !== 'wait' && refuse(backend, readiness, sql);
    const confirm = portal && !portal.begun ? screening.tellCapture(backend, portal.sql, portal.bound) : undefined;
    if (portal) portal.begun = true;
    const reply = new Reply('execute', 'client', sql);
    if (sql?.usesPrepared) screening.followStatements(backend, reply, sql);
    if (sql?.truncates) tagAsTruncate(backend, reply, sql);
    if (personal) screening.identity.follow(reply, sql);
    const limit = screening.rowLimit;
    const limited = limit > 0 && (!sql || mayReturnRows(sql));
    if (limited) {
      const counted = portal ?? { rows: 0 };
      const wanted = bytes.readInt32BE(portalEnd + 1);
      const allowed = Math.max(limit - counted.rows, 0) + 1;
      failBeyond(limit, counted, reply, backend);
      backend.send(reply, frontend.execute(name, wanted > 0 ? Math.min(wanted, allowed) : allowed));
    } else flow.forward(backend, reply, input);

    confirm?.();
    const resets = sql && screening.state.startupValuesResetBy(sql);
    if (resets && sql.facts.statements[0]?.kind === 'DISCARD') restoreAfterDiscard(backend, resets);
    else if (resets) restoreSettings(backend, resets);
    if (limited || sql?.usesPrepared || sql?.copies === 'in') flow.holdUntilAnswered(backend);
    flow.flushInTime(backend, input, screening.pool.route.settings.query_timeout_ms);
    return true;
  }

  close(backend: Backend, input: Incoming): true {
    const reply = new Reply('close', 'client');
    const target = input.bytes[input.start + HEADER_BYTES];
    if (target === TARGET.statement) this.screening.statements.expect(backend, targetName(input), undefined, reply);
    return this.flow.forward(backend, reply, input);
  }

  /** Runs a Query as a prepared statement, if it differs only in its keys from others that came before. */
  takeQuery(backend: Backend, sql: Sql): boolean {
    const { statements, state } = this.screening;
    const template = this.#mayPrepare(sql) ? templateOf(sql) : undefined;
    const candidate = template && this.#consider(backend, template.definition);
    if (!template || !candidate?.savesPlanning(state.settings.meaningKey)) return false;
    this.#start(backend, candidate).query(sql, template.keys, statements);
    return true;
  }

  #takeShortcut(backend: Backend, input: Incoming, definition: Definition): boolean {
    const candidate = this.#mayPrepare(definition.sql) ? this.#consider(backend, definition) : undefined;
    if (!candidate || !Shortcut.fits(input)) return false;
    // Types that PostgreSQL once chose may no longer be the columns', and a write must not lose by that.
    if (definition.sql.writes && candidate.types !== 'declared') {
      if (this.mayShortcut !== 'first' || candidate.types !== 'integers' || !Shortcut.bindsIntegers(input))
        return false;
    }
    this.#start(backend, candidate).parse(this.screening.statements);
    this.#bindsShortcut = true;
    return true;
  }

  /** A read whose copy has gone stale must be run again, which it cannot be inside a transaction. */
  #mayPrepare(sql: Sql): boolean {
    const { pool, state } = this.screening;
    if (!this.mayShortcut || !sql.writes) return this.mayShortcut === 'first';
    if (pool.direct || state.traces === 'anything' || state.holdsPin) return false;
    return (pool.schema.current?.tracesOf(sql) ?? 'anything') !== 'anything';
  }

  /** A write is prepared only once it is known to parse, and to gain by it. */
  #consider(backend: Backend, definition: Definition): Candidate | undefined {
    const { pool, state } = this.screening;
    const candidate = pool.schema.autoPrepared.consider(definition);
    if (candidate?.wantsExamination(backend.heardAt)) this.repeated = candidate;
    return !definition.sql.writes || candidate?.genericUnder === state.settings.meaningKey ? candidate : undefined;
  }

  #start(backend: Backend, candidate: Candidate): Shortcut {
    this.shortcut = new Shortcut(
      candidate,
      backend,
      this.screening.state.settings.meaningKey,
      this.mayShortcut === 'inside',
    );
    return this.shortcut;
  }

  #align(backend: Backend, name: string): Readiness {
    const { statements } = this.screening;
    const readiness = statements.align(backend, name);
    const sql = statements.get(name)?.sql;
    return readiness === 'ready' && sql?.usesPrepared ? statements.alignFor(backend, sql) : readiness;
  }

  #refuseParse(backend: Backend, name: string, reason: Refusal, sql: Sql | undefined): true {
    const refusal = new RefusedMessage('parse', reason, sql);
    if (!name) this.screening.statements.expect(backend, name, undefined, refusal);
    refusal.sendTo(backend, name);
    return true;
  }
}

function refuse(backend: Backend, reason: Refusal, sql: Sql | undefined): true {
  // Drivers that prepare a stale statement again by themselves know the error by its routine.
  const routine = sqlstateOf(reason) === SQLSTATE.featureNotSupported ? 'RevalidateCachedQuery' : undefined;
  new RefusedMessage('parse', reason, sql, routine).sendTo(backend);
  return true;
}

function targetName({ bytes, start, end }: Incoming): string {
  return nameAt(bytes, start + HEADER_BYTES + 1, nameEnd(bytes, start + HEADER_BYTES + 1, end));
}
