/** Turns the events of one message into schema changes, data steps and writes to a migration tool's history. */

import { hash } from 'node:crypto';
import pg from 'pg';
import type { Change, ChangeFacts } from '../../../../../shared/catalog/tables/blueprints.js';
import type { ClientMark } from '../../../../../shared/engines/postgres/sql/client-mark.js';
import { sourcesReturned } from '../../../../../shared/engines/postgres/sql/reads.js';
import { splitStatements } from '../../../../../shared/engines/postgres/sql/split.js';
import { type HistoryWrite, listsMigrations } from '../../../../blueprints/migrations.js';
import { holdsRows } from '../../../../blueprints/queue.js';
import { standsAlone } from '../statements/checks.js';
import { namesIn } from '../statements/words.js';
import { dependsOnBlock, writesOfBlock } from './block.js';
import { withParameters } from './context.js';
import { copyAsInsert } from './copy.js';
import { type CaptureEvent, markOf } from './event.js';
import { insertsConstants, isPlainInsert, type MessageStatement, readMessage } from './message.js';
import type { Routines } from './routines.js';
import { type CausedEvent, findCauses, isBlock, ranByExecute } from './walk.js';

const DELETES = /\b(delete\s+from|truncate)\b/i;

export type Captured = Pick<Change, 'position' | 'kind' | 'state' | 'statement' | 'settings' | 'facts' | 'created_at'>;

export interface KnownNames {
  /** In lower case. */
  toolTables: Set<string>;
  /** PostgreSQL's own, which need no schema. */
  catalogs: Set<string>;
  routines: Routines;
}

/** Where a step goes in the queue, and the event whose time, settings and transaction it takes. */
type Place = { event: CaptureEvent; position?: number };

export class MessageChanges {
  readonly changes: Captured[] = [];
  readonly historyWrites: HistoryWrite[] = [];
  readonly #standardStrings: boolean;
  readonly #mark: ClientMark | undefined;
  /** What the client has had values from: before this message, and then in it. */
  readonly #reads: ClientMark['reads'];
  /** For each command, by the event that ends it, what PostgreSQL reported on the way there. */
  readonly #reports = new Map<CaptureEvent, { facts: ChangeFacts; temporary: string[]; drop?: CaptureEvent }>();

  constructor(
    events: CaptureEvent[],
    private readonly known: KnownNames,
  ) {
    const first = events.find((event) => event.message !== null) ?? (events[0] as CaptureEvent);
    const message = first.message ?? '';
    this.#standardStrings = first.settings.standard_conforming_strings !== 'off';
    this.#mark = markOf(first);
    this.#reads = this.#mark ? [...this.#mark.reads, ...readsIn(message, this.#mark.at)] : [];
    this.#readReports(events);
    const statements = readMessage(message, this.#standardStrings);
    const causes = findCauses(events, statements, this.#standardStrings);

    const effects = new Map<MessageStatement | undefined, CausedEvent[]>();
    for (const caused of causes) {
      const others = effects.get(caused.statement) ?? [];
      effects.set(caused.statement, others);
      others.push(caused);
    }
    let quiet: MessageStatement[] = [];
    for (const statement of statements) {
      const own = effects.get(statement);
      if (!own?.[0]) quiet.push(statement);
      else {
        this.#addQuietCalls(quiet, own[0].event, causes);
        this.#addStatement(statement, own);
        quiet = [];
      }
    }
    const confirmed = events.find(({ kind }) => kind === 'confirmed');
    if (confirmed) this.#addQuietCalls(quiet, confirmed, causes);
    this.#addStatement(undefined, effects.get(undefined)?.filter(({ nested }) => nested) ?? []);
    for (const event of events.filter(({ kind }) => kind === 'data_step')) {
      this.#add({ event }, event.details.body ?? '', 'data', 'queued', {});
    }
  }

  #readReports(events: CaptureEvent[]): void {
    let facts: ChangeFacts = {};
    let temporary: string[] = [];
    let drop: CaptureEvent | undefined;
    for (const event of events) {
      const { objects, temporaryObjects } = event.details;
      for (const names of (temporaryObjects ?? []).map(namesIn)) {
        temporary.push(names[names.findIndex((name) => name.startsWith('pg_temp')) + 1] ?? '');
      }
      if (event.kind === 'ddl_command_end') {
        this.#reports.set(event, { facts: { ...facts, touched: objects ?? undefined }, temporary, drop });
        [facts, temporary, drop] = [{}, [], undefined];
      } else if (objects) {
        const fact = event.kind === 'sql_drop' ? 'dropped' : 'rewritten';
        if (fact === 'dropped' && objects.some(holdsRows)) drop = event;
        facts[fact] = [...(facts[fact] ?? []), ...objects];
      }
    }
  }

  /**
   * A block's writes may use its variables, so the data step is the whole block or call.
   * One that also changes the schema cannot be run again as a whole, and yields each write by itself.
   */
  #addStatement(statement: MessageStatement | undefined, effects: CausedEvent[]): void {
    const commands = effects.filter((caused) => this.#changesSchema(caused));
    for (const { event, nested, parameters } of commands) {
      const text = nested?.command?.text ?? withParameters(statement?.text ?? '', parameters, this.#standardStrings);
      this.#add({ event }, text, 'schema', 'queued', this.#reports.get(event)?.facts ?? {});
    }
    const writes = effects.filter((caused) => this.#isUsersWrite(caused) || this.#temporaryOf(caused).length > 0);
    if (!statement || commands.some(({ nested }) => nested)) this.#addParts(statement, writes, commands);
    else if (commands.length === 0) this.#addWhole(statement, writes);

    const table = effects.map(({ event }) => event.details.table ?? '').findLast((name) => this.#isHistory(name));
    const last = effects.at(-1)?.event;
    // A COPY into the history is a dump being loaded, not a tool at work.
    if (!table || !last || statement?.outline.startsWith('copy ')) return;
    this.historyWrites.push({
      position: last.id,
      table,
      statement: withParameters(statement?.text ?? '', effects[0]?.parameters ?? [], this.#standardStrings),
      number: this.#numberOf(statement),
      client: this.#mark?.client,
      transaction: last.transaction ?? undefined,
      lastRead: this.#lastRead(statement),
    });
  }

  #addWhole(statement: MessageStatement, writes: CausedEvent[]): void {
    const [first] = writes;
    if (!first) return;
    const { copied } = first.event.details;
    const isCopy = statement.outline.startsWith('copy ') && copied;
    if (isCopy && copied.rows.length === 0) return;
    const text = isCopy
      ? copyAsInsert(statement.text, copied)
      : withParameters(statement.text, first.parameters, this.#standardStrings);
    const indirect = writes.some(({ nested }) => nested);
    const facts = this.#factsOf(writes);
    if (indirect && unreachedWrites(statement, writes).length > 0) facts.temporary = undefined;
    this.#addStep(first, statement, text, {
      ...facts,
      ...(indirect ? this.#codeFacts(text, facts.deletes) : { plainInsert: isPlainInsert(statement.text) }),
      template: first.parameters.length > 0 ? hash('sha256', statement.text, 'base64') : undefined,
      incomplete: !(statement.isCommand || standsAlone(text)) || undefined,
    });
  }

  #addParts(block: MessageStatement | undefined, writes: CausedEvent[], commands: CausedEvent[]): void {
    const seen = new Set<string>();
    for (const caused of writes) {
      const { event, nested } = caused;
      const key = `${event.context} ${nested?.command?.index}`;
      if (!nested || seen.has(key)) continue;
      seen.add(key);
      const inner = readMessage(nested.sql, this.#standardStrings).filter(({ operations }) => operations.length > 0);
      const text = nested.command?.text ?? joined(inner);
      // What a block inserts from its variables, or builds as text, it may have read from a table.
      const isStatic = !ranByExecute(event) && event.context.match(/^(PL\/pg)?SQL function /gm)?.length === 1;
      const complete = isStatic && block !== undefined && isBlock(block) && !dependsOnBlock(text, block.text);
      this.#addStep(caused, block, text, {
        ...this.#factsOf([caused]),
        plainInsert: insertsConstants(text) && !ranByExecute(event),
        incomplete: !complete || undefined,
      });
    }
    // A loop over the workspace's empty table writes nothing and causes no event, but tenants have rows to keep.
    const last = commands.at(-1)?.event;
    if (!block || !last) return;
    const drop = commands.map(({ event }) => this.#reports.get(event)?.drop).find(Boolean);
    const unreached = unreachedWrites(block, writes).filter(
      (write) => !insertsConstants(write) && !this.#namesHistory(write),
    );
    if (!drop && !last.transaction) return;
    const place = drop ? { event: drop } : { event: last, position: last.id + 1 };
    this.#addStep(place, block, unreached.join(';\n'), { indirect: true, incomplete: true });
  }

  /** Blocks and calls that wrote no row here, ahead of `next`, may yet write on a tenant. */
  #addQuietCalls(quiet: MessageStatement[], next: CaptureEvent, causes: CausedEvent[]): void {
    const position = next.transaction ? next.id - 1 : this.#reports.get(next)?.drop?.id;
    const candidates = quiet.filter(
      ({ outline, isCommand }) => !isCommand && /^(do|call|select|with|values)\b/.test(outline),
    );
    if (position === undefined || candidates.length === 0) return;
    // The events of several calls of one function look alike, so they all went to the first.
    const callers = (kind: (caused: CausedEvent) => boolean): string[] => [
      ...new Set(causes.flatMap((caused) => (kind(caused) && caused.nested?.caller) || [])),
    ];
    const makers = callers((caused) => this.#changesSchema(caused));
    const writers = callers((caused) => this.#isUsersWrite(caused));
    const calls = candidates.filter(
      ({ text, names }) =>
        !makers.some((name) => names.has(name)) &&
        (writers.some((name) => names.has(name)) || (this.known.routines.mayWrite(text) && !this.#namesHistory(text))),
    );
    const literals = next.details.parameters?.map((value) =>
      value === null ? 'NULL' : value === false ? undefined : pg.escapeLiteral(value).trim(),
    );
    const text = withParameters(joined(calls), literals ?? [], this.#standardStrings);
    this.#addStep({ event: next, position }, calls.at(-1), text, {
      ...this.#codeFacts(text),
      incomplete: !standsAlone(text) || undefined,
    });
  }

  #factsOf(writes: CausedEvent[]): ChangeFacts {
    const lasting = writes.filter((caused) => this.#temporaryOf(caused).length === 0).map(({ event }) => event.details);
    if (lasting.length === 0) return { temporary: [...new Set(writes.flatMap((caused) => this.#temporaryOf(caused)))] };
    return {
      tables: [...new Set(lasting.map(({ table }) => table ?? ''))],
      deletes: lasting.some(({ operation }) => operation === 'delete' || operation === 'truncate') || undefined,
    };
  }

  /** What code does on a tenant may be more than it did here. */
  #codeFacts(text: string, deletes?: boolean): ChangeFacts {
    return {
      indirect: true,
      tables: undefined,
      innerNames: [...new Set(splitStatements(text).flatMap((part) => this.known.routines.namesBehind(part.text)))],
      deletes: deletes || DELETES.test(text) || undefined,
    };
  }

  #changesSchema({ event, statement, nested }: CausedEvent): boolean {
    const command = nested ? nested.command : statement;
    const { touched, dropped } = this.#reports.get(event)?.facts ?? {};
    if (!command || !(touched || dropped)) return false;
    return !(event.details.unchanged && /\bif (not )?exists\b/.test(command.outline));
  }

  #isUsersWrite({ event: { kind, details } }: CausedEvent): boolean {
    return kind === 'write' && !details.temporary && !this.known.toolTables.has(details.table?.toLowerCase() ?? '');
  }

  /** Without a mark, nothing ties a temporary object to the statements that use it. */
  #temporaryOf(caused: CausedEvent): string[] {
    if (!this.#mark || this.#changesSchema(caused)) return [];
    return caused.event.details.temporary ?? this.#reports.get(caused.event)?.temporary ?? [];
  }

  #isHistory(table: string): boolean {
    return this.known.toolTables.has(table.toLowerCase()) && listsMigrations(table);
  }

  /** A script that asks the history what is left to do has been answered here. Tenants get their history last. */
  #namesHistory(text: string): boolean {
    return this.known.routines.namesBehind(text).some((name) => this.#isHistory(name));
  }

  #numberOf(statement: MessageStatement | undefined): number {
    return (this.#mark?.at ?? 0) + (statement?.index ?? 0);
  }

  #lastRead(before: MessageStatement | undefined): ChangeFacts['lastRead'] {
    const { toolTables, catalogs, routines } = this.known;
    const isUsers = (source: string): boolean =>
      source.endsWith('()')
        ? routines.returnsRows(source.slice(0, -2))
        : !toolTables.has(source.toLowerCase()) && !catalogs.has(source);
    const number = this.#numberOf(before);
    const found = this.#reads.findLast(([source, at]) => at < number && isUsers(source));
    return found && { source: found[0], at: found[1] };
  }

  #addStep(place: Place, statement: MessageStatement | undefined, text: string, facts: ChangeFacts): void {
    if (text) this.#add(place, text, 'data', 'undecided', { ...facts, lastRead: this.#lastRead(statement) });
  }

  #add(
    { event, position }: Place,
    statement: string,
    kind: Change['kind'],
    state: Change['state'],
    facts: ChangeFacts,
  ): void {
    this.known.routines.learn(statement);
    this.changes.push({
      position: position ?? event.id,
      created_at: new Date(event.at),
      settings: event.settings,
      statement,
      kind,
      state,
      facts: { ...facts, transaction: event.transaction ?? undefined, client: this.#mark?.client },
    });
  }
}

function readsIn(message: string, first: number): ClientMark['reads'] {
  return splitStatements(message).flatMap(({ text }, index) =>
    sourcesReturned(Buffer.from(text)).map((source): [string, number] => [source, first + index]),
  );
}

function unreachedWrites(statement: MessageStatement, writes: CausedEvent[]): string[] {
  // PL/pgSQL shows a statement with blanks where its `INTO variable` stood.
  const isRunOf = (written: string, { event, nested }: CausedEvent): boolean =>
    ranByExecute(event)
      ? /^execute\b/i.test(written)
      : nested !== undefined && written.startsWith(nested.sql.trimEnd());
  const written = isBlock(statement) ? writesOfBlock(statement.text) : [];
  return written.filter((write) => !writes.some((caused) => isRunOf(write, caused)));
}

function joined(statements: MessageStatement[]): string {
  return statements.map(({ text }) => text).join(';\n');
}
