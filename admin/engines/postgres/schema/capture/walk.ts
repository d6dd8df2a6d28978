/**
 * PostgreSQL tells a trigger the client's whole message, but not which of its statements is running.
 * So the events of a message are walked beside its statements, each of which can cause only certain events.
 */
import { ANCHOR } from '../../../../../shared/engines/postgres/sql/client-mark.js';
import { type CallContext, readContext } from './context.js';
import type { CaptureEvent } from './event.js';
import { type MessageStatement, readMessage } from './message.js';

type Nesting = NonNullable<CallContext['nested']>;

/** An event, with the statement that caused it. */
export interface CausedEvent {
  event: CaptureEvent;
  /** The client's statement. For the SQL of a function, it may be unknown. */
  statement: MessageStatement | undefined;
  /** The SQL that a block or function ran, if it was not the client's own statement. */
  nested?: Nesting & { command?: MessageStatement };
  parameters: string[];
}

/** Gives the writes, the anchors and the ends of commands, in order. */
export function findCauses(
  events: CaptureEvent[],
  statements: MessageStatement[],
  standardStrings: boolean,
): CausedEvent[] {
  const walk = new MessageWalk(statements, standardStrings);
  return events.flatMap((event) => walk.take(event) ?? []);
}

export function isBlock({ outline }: MessageStatement): boolean {
  return outline.startsWith('do ');
}

export function ranByExecute({ context }: CaptureEvent): boolean {
  return / at EXECUTE$/m.test(context);
}

class MessageWalk {
  /** The statement that caused the latest event, and the writes that it has caused. */
  #at = -1;
  #written: { operation: string; table: string }[] = [];
  /** How many commands each piece of nested SQL has run. */
  readonly #nestedCommands = new Map<string, number>();

  constructor(
    private readonly statements: MessageStatement[],
    private readonly standardStrings: boolean,
  ) {}

  take(event: CaptureEvent): CausedEvent | undefined {
    const { kind, details } = event;
    if (kind === 'anchor') {
      const next = this.#findAhead(this.#at + 1, ({ text }) => text === ANCHOR);
      return next === undefined ? undefined : { event, parameters: [], statement: this.#moveTo(next) };
    }
    if (kind !== 'ddl_command_end' && kind !== 'write') return undefined;
    const { nested, parameters } = readContext(event.context, details.body);
    if (!nested) return { event, parameters, statement: kind === 'write' ? this.#writer(event) : this.#nextCommand() };
    const command = kind === 'write' ? undefined : this.#nextNestedCommand(event, nested);
    return { event, parameters, statement: this.#findCaller(event, nested), nested: { ...nested, command } };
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

  #writer({ details: { operation = '', table = '' } }: CaptureEvent): MessageStatement | undefined {
    if (!this.#currentCanWrite(operation, table)) {
      const does = ({ operations }: MessageStatement): boolean => operations.includes(operation);
      // A write through a view names no table, and TRUNCATE … CASCADE not every one.
      const next =
        this.#findAhead(this.#at + 1, (statement) => does(statement) && statement.names.has(table)) ??
        (operation === 'truncate' ? undefined : this.#findAhead(this.#at + 1, does));
      if (next === undefined) return undefined;
      this.#moveTo(next);
    }
    this.#written.push({ operation, table });
    return this.statements[this.#at];
  }

  /** An upsert, a MERGE, a WITH and a TRUNCATE each fire several triggers. */
  #currentCanWrite(operation: string, table: string): boolean {
    const current = this.statements[this.#at];
    const earlier = this.#written.filter((write) => write.operation === operation);
    if (!current?.names.has(table) || earlier.some((write) => write.table === table)) return false;
    const stated = current.operations.filter((each) => each === operation).length;
    return operation === 'truncate' ? stated > 0 : stated > earlier.length;
  }

  #findCaller(event: CaptureEvent, { sql, caller }: Nesting): MessageStatement | undefined {
    const from = this.statements[this.#at]?.isCommand === false ? this.#at : this.#at + 1;
    const blockThat = (holds: (text: string) => boolean): number | undefined =>
      this.#findAhead(from, (statement) => isBlock(statement) && holds(statement.text));
    const found = caller
      ? this.#findAhead(from, ({ names }) => names.has(caller))
      : (blockThat((text) => text.includes(sql)) ??
        blockThat(
          (text) => text.includes(event.details.table ?? '') && (!ranByExecute(event) || /execute/i.test(text)),
        ) ??
        blockThat((text) => !ranByExecute(event) || /execute/i.test(text)) ??
        blockThat(() => true));
    if (found === undefined) return undefined;
    return found === this.#at ? this.statements[found] : this.#moveTo(found);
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
}
