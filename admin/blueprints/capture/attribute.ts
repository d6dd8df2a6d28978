/**
 * PostgreSQL tells a trigger the client's whole message, but not which of its statements is running.
 * So the events of a message are walked beside its statements, each of which can cause only certain events.
 */
import type { Change, ChangeFacts, SchemaObject, SessionSettings } from '../../../shared/catalog/tables/blueprints.js';
import { holdsRows } from '../queue.js';
import { writesOfBlock } from './block.js';
import { type CallContext, readContext, withParameters } from './context.js';
import { insertsConstants, isPlainInsert, type MessageStatement, readMessage } from './message.js';

/** A row of the log in `install.sql`. */
export interface CaptureEvent {
  id: number;
  at: string;
  kind: 'ddl_command_end' | 'sql_drop' | 'table_rewrite' | 'write' | 'data_step';
  message: string | null;
  context: string;
  settings: SessionSettings;
  details: { objects?: SchemaObject[] | null; unchanged?: boolean; operation?: string; table?: string; body?: string };
}

export type Captured = Pick<Change, 'position' | 'kind' | 'state' | 'statement' | 'settings' | 'facts' | 'created_at'>;
type Nesting = NonNullable<CallContext['nested']>;

/** The statements that caused one message's events. Writes to a table that `ignores` accepts are left out. */
export function attributeEvents(events: CaptureEvent[], ignores: (table: string) => boolean): Captured[] {
  const first = events.find((event) => event.message !== null) ?? events[0];
  const standardStrings = first?.settings.standard_conforming_strings !== 'off';
  const walk = new MessageWalk(readMessage(first?.message ?? '', standardStrings), standardStrings, ignores);
  for (const event of events) walk.take(event);
  return walk.finish();
}

class MessageWalk {
  readonly #captured: Captured[] = [];
  /** The statement that caused the latest event, and the writes that it has caused. */
  #at = -1;
  #written: { operation: string; table: string }[] = [];
  #facts: ChangeFacts = {};
  /** How many commands each piece of nested SQL has run. */
  readonly #nestedCommands = new Map<string, number>();
  readonly #nestedWrites: { event: CaptureEvent; caller: number; sql: string; parameters: string[] }[] = [];
  readonly #callersChangingSchema = new Set<number>();
  /** Statements that are data steps already, whatever the functions that they call write. */
  readonly #writers = new Set<number>();
  /** The latest event that dropped rows, until its command ends; and the last statement that such a one has passed. */
  #drop: CaptureEvent | undefined;
  #passedByDrop = -1;

  constructor(
    private readonly statements: MessageStatement[],
    private readonly standardStrings: boolean,
    private readonly ignores: (table: string) => boolean,
  ) {}

  take(event: CaptureEvent): void {
    const { kind, details } = event;
    const context = readContext(event.context, details.body);
    if (kind === 'data_step') this.#add(event, details.body ?? '', { kind: 'data', state: 'queued', facts: {} });
    else if (kind === 'ddl_command_end') this.#takeCommand(event, context);
    else if (kind === 'write') this.#takeWrite(event, context);
    else if (details.objects) {
      const fact = kind === 'sql_drop' ? 'dropped' : 'rewritten';
      if (kind === 'sql_drop' && details.objects.some(holdsRows)) this.#drop = event;
      this.#facts[fact] = [...(this.#facts[fact] ?? []), ...details.objects];
    }
  }

  /**
   * A block's writes may use its variables, so the data step is the whole block or call.
   * One that also changes the schema cannot be run again as a whole, and yields each write by itself.
   */
  finish(): Captured[] {
    const seen = new Set<string | number>();
    for (const { event, caller, sql, parameters } of this.#nestedWrites) {
      const whole = caller >= 0 && !this.#callersChangingSchema.has(caller);
      const key = whole ? caller : `${caller} ${event.context}`;
      if (seen.has(key) || (whole && this.#writers.has(caller))) continue;
      seen.add(key);
      if (whole) this.#addDataStep(event, this.#callsFrom(caller, event), parameters, { indirect: true });
      else {
        // What a block inserts from its variables, or builds as text, it may have read from a table.
        const writes = this.#writesIn(sql);
        const plainInsert = insertsConstants(writes) && !ranByExecute(event);
        this.#addDataStep(event, writes, [], { plainInsert });
      }
    }
    return this.#captured.sort((a, b) => a.position - b.position);
  }

  #takeCommand(event: CaptureEvent, { nested, parameters }: CallContext): void {
    const facts = { ...this.#facts, touched: event.details.objects ?? undefined };
    this.#facts = {};
    const statement = nested ? this.#nextNestedCommand(event, nested) : this.#nextCommand();
    if (!statement || !(facts.touched || facts.dropped)) return;
    if (event.details.unchanged && /\bif (not )?exists\b/.test(statement.outline)) return;
    if (nested) this.#callersChangingSchema.add(this.#findCaller(nested));
    const text = nested ? statement.text : withParameters(statement.text, parameters, this.standardStrings);
    this.#add(event, text, { kind: 'schema', state: 'queued', facts });
    if (this.#drop) this.#addUnreachedWrites(this.#drop);
    this.#drop = undefined;
  }

  /** A loop over the workspace's empty table writes nothing and causes no event, but tenants have rows to keep. */
  #addUnreachedWrites(drop: CaptureEvent): void {
    const steps: string[] = [];
    while (this.#passedByDrop < this.#at) {
      const index = ++this.#passedByDrop;
      const block = this.statements[index];
      if (!block?.outline.startsWith('do ')) continue;
      const reached = this.#nestedWrites.filter(({ caller }) => caller === index);
      const unreached = writesOfBlock(block.text).filter(
        (write) => !insertsConstants(write) && !reached.some(({ sql, event }) => isRunOf(write, sql, event)),
      );
      if (this.#callersChangingSchema.has(index)) steps.push(...unreached);
      else if (unreached.length > 0 && reached.length === 0) steps.push(block.text);
    }
    this.#addDataStep(drop, steps.join(';\n'), [], { indirect: true });
  }

  #nextCommand(): MessageStatement | undefined {
    let next = this.#at + 1;
    while (this.statements[next]?.isCommand === false) next++;
    return this.#moveTo(next);
  }

  #nextNestedCommand({ context }: CaptureEvent, { sql }: Nesting): MessageStatement | undefined {
    const commands = readMessage(sql, this.standardStrings).filter(({ isCommand }) => isCommand);
    const count = this.#nestedCommands.get(context) ?? 0;
    this.#nestedCommands.set(context, count + 1);
    return commands[count % commands.length];
  }

  #takeWrite(event: CaptureEvent, { nested, parameters }: CallContext): void {
    const { operation = '', table = '' } = event.details;
    if (nested) {
      const caller = this.#findCaller(nested, table);
      if (!this.ignores(table)) this.#nestedWrites.push({ event, caller, sql: nested.sql, parameters });
      return;
    }
    if (!this.#currentCanWrite(operation, table)) {
      const does = ({ operations }: MessageStatement): boolean => operations.includes(operation);
      // A write through a view names no table, and TRUNCATE … CASCADE not every one.
      const next =
        this.#findAhead(this.#at + 1, (statement) => does(statement) && statement.names.has(table)) ??
        (operation === 'truncate' ? undefined : this.#findAhead(this.#at + 1, does));
      if (next === undefined) return;
      this.#moveTo(next);
    }
    const isFirst = this.#written.every((write) => this.ignores(write.table));
    this.#written.push({ operation, table });
    if (!isFirst || this.ignores(table)) return;
    const text = this.statements[this.#at]?.text ?? '';
    this.#writers.add(this.#at);
    this.#addDataStep(event, text, parameters, { plainInsert: isPlainInsert(text) });
  }

  /** An upsert, a MERGE, a WITH and a TRUNCATE each fire several triggers. */
  #currentCanWrite(operation: string, table: string): boolean {
    const current = this.statements[this.#at];
    const earlier = this.#written.filter((write) => write.operation === operation);
    if (!current?.names.has(table) || earlier.some((write) => write.table === table)) return false;
    const stated = current.operations.filter((each) => each === operation).length;
    return operation === 'truncate' ? stated > 0 : stated > earlier.length;
  }

  #findCaller({ sql, caller }: Nesting, table?: string): number {
    const from = this.statements[this.#at]?.isCommand === false ? this.#at : this.#at + 1;
    const isBlock = ({ outline }: MessageStatement): boolean => outline.startsWith('do ');
    const blockWith = (part: string): number | undefined =>
      this.#findAhead(from, (statement) => isBlock(statement) && statement.text.includes(part));
    const found = caller
      ? this.#findAhead(from, ({ names }) => names.has(caller))
      : (blockWith(sql) ?? blockWith(table ?? '') ?? blockWith(''));
    if (found !== undefined && found !== this.#at) this.#moveTo(found);
    return found ?? -1;
  }

  /** Calls of one function that follow each other cause events that look alike, so they make one step. */
  #callsFrom(first: number, event: CaptureEvent): string {
    const caller = readContext(event.context, undefined).nested?.caller;
    const isCall = (statement?: MessageStatement): boolean =>
      Boolean(caller && statement?.names.has(caller) && /^(select|call) /.test(statement.outline));
    let end = first + 1;
    while (isCall(this.statements[end])) end++;
    return joined(this.statements.slice(first, end));
  }

  #writesIn(sql: string): string {
    return joined(readMessage(sql, this.standardStrings).filter(({ operations }) => operations.length > 0));
  }

  /** Stops at a command, which would have caused an event of its own first. */
  #findAhead(from: number, matches: (statement: MessageStatement) => boolean): number | undefined {
    for (let index = from; ; index++) {
      const statement = this.statements[index];
      if (!statement || statement.isCommand) return undefined;
      if (matches(statement)) return index;
    }
  }

  #moveTo(index: number): MessageStatement | undefined {
    this.#at = index;
    this.#written = [];
    return this.statements[index];
  }

  #addDataStep(event: CaptureEvent, sql: string, parameters: string[], facts: ChangeFacts): void {
    if (!sql) return;
    this.#add(event, withParameters(sql, parameters, this.standardStrings), {
      kind: 'data',
      state: 'undecided',
      facts,
    });
  }

  #add({ id, at, settings }: CaptureEvent, statement: string, rest: Pick<Captured, 'kind' | 'state' | 'facts'>): void {
    this.#captured.push({ position: id, created_at: new Date(at), statement, settings, ...rest });
  }
}

function ranByExecute({ context }: CaptureEvent): boolean {
  return / at EXECUTE$/m.test(context);
}

/** PL/pgSQL shows a statement with blanks where its `INTO variable` stood. */
function isRunOf(written: string, sql: string, event: CaptureEvent): boolean {
  return ranByExecute(event) ? /^execute\b/i.test(written) : written.startsWith(sql.trimEnd());
}

function joined(statements: MessageStatement[]): string {
  return statements.map(({ text }) => text).join(';\n');
}
