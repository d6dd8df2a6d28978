/** Tells what a recorded statement is to a blueprint: a schema change, a data step, the end of a migration, or nothing. */

import { createHash } from 'node:crypto';
import type { CapturedStatement, ChangeFacts, SchemaObject } from '../../../../../shared/catalog/tables/blueprints.js';
import { tablesWritten, variablesAssigned, variablesIn } from '../../../../../shared/engines/mysql/capture/mentions.js';
import type { Token } from '../../../../../shared/engines/mysql/sql/tokens.js';
import {
  type CapturedChange,
  type HistoryWrite,
  isToolTable,
  listsMigrations,
} from '../../../../blueprints/migrations.js';
import type { Services } from '../../../../services.js';
import { holdsAllOf, type Outline, outlineOf } from '../statements/outline.js';
import { portable } from '../statements/text.js';
import type { KnownSchema } from './known-schema.js';

const EVALUATES = /^(SELECT|DO|SET|CALL)$/;

export class Classifier {
  changes: CapturedChange[] = [];
  historyWrites: HistoryWrite[] = [];

  constructor(
    private readonly services: Services,
    private readonly database: string,
    private readonly known: KnownSchema,
  ) {}

  /** In the order of their commits. */
  add(captured: CapturedStatement, position: number): void {
    const { client, number, settings, context } = captured;
    const statement = portable(captured.statement, this.database, settings).replace(/\s*;$/, '');
    const outline = outlineOf(statement, settings);
    const { kind, tokens, objects } = outline;
    const origin = { client, transaction: `${client} ${context.transaction}` };
    const lastRead = this.#lastRead(captured);
    const schemaChange = (facts: ChangeFacts): void => {
      this.changes.push({
        position,
        statement,
        settings,
        kind: 'schema',
        state: 'queued',
        facts: { ...origin, ...facts },
      });
    };
    const dataStep = (own: ChangeFacts): void => {
      const doubt = context.unconfirmed ? 'unconfirmed' : undefined;
      const facts: ChangeFacts = { ...origin, lastRead, incomplete: context.incomplete, doubt, ...own };
      this.changes.push({ position, statement, settings, kind: 'data', state: 'undecided', facts });
    };

    const routines = objects.length > 0 ? undefined : this.known.effectsOfCalls(tokens);
    const inner = routines?.writes ? { indirect: true, innerNames: routines.names } : {};
    if (EVALUATES.test(kind)) {
      const variables = kind === 'CALL' ? variablesIn(tokens) : variablesAssigned(tokens);
      if (routines?.changesSchema) schemaChange({});
      else if (routines?.writes) dataStep(inner);
      else if (variables.length > 0) dataStep({ temporary: variables });
      return;
    }
    const tables = objects.length > 0 ? objects.map(({ identity }) => identity) : tablesWritten(tokens);
    const [table = ''] = tables;
    const onTables = objects.every(({ type }) => type === 'table');
    if (kind.includes('TEMPORARY') || (onTables && tables.every((name) => context.temporaryTables.includes(name)))) {
      dataStep({ temporary: tables.map((name) => name.toLowerCase()) });
    } else if (objects.length > 0) {
      // Migration tools ask for their history table at each start.
      if (kind === 'CREATE TABLE' && tokens[2]?.word === 'if' && this.known.tables.has(table)) return;
      schemaChange(this.#effectsOf(outline));
      this.known.learn(outline);
    } else if (!this.#isToolTable(table)) {
      dataStep({
        ...inner,
        tables: routines?.writes ? undefined : tables,
        plainInsert: (kind === 'INSERT' && !tokens.some(readsOrUpdates)) || undefined,
        deletes: kind === 'DELETE' || kind === 'TRUNCATE' || undefined,
        template: templateOf(tokens),
      });
    } else if (listsMigrations(table))
      this.historyWrites.push({ ...origin, lastRead, position, table, statement, number });
  }

  #isToolTable(name: string): boolean {
    return isToolTable(this.services, name, [...(this.known.tables.get(name)?.keys() ?? [])]);
  }

  #lastRead({ context }: CapturedStatement): ChangeFacts['lastRead'] {
    const isUsers = (source: string): boolean =>
      source.endsWith('()') ? this.known.hasRoutine(source.slice(0, -2)) : !this.#isToolTable(source);
    const reads = Object.entries(context.reads).filter(([source]) => isUsers(source));
    const [latest] = reads.sort(([, a], [, b]) => b - a);
    return latest && { source: latest[0], at: latest[1] };
  }

  #effectsOf({ kind, name, objects, tokens, modified, droppedColumns }: Outline): ChangeFacts {
    const column = (each: string): SchemaObject => ({ type: 'table column', identity: `${name}.${each}` });
    if (kind.startsWith('DROP') && kind !== 'DROP INDEX') {
      const mayBeAbsent = kind === 'DROP TABLE' && tokens[2]?.word === 'if';
      return { dropped: objects.filter(({ identity }) => !mayBeAbsent || this.known.tables.has(identity)) };
    }
    const rewritten = modified.flatMap((now): SchemaObject[] => {
      const type = this.known.tables.get(name)?.get(now.name.toLowerCase()) ?? '';
      if (!holdsAllOf(now.type, type)) return [column(now.name)];
      return now.type.split('(')[0] === type.split('(')[0] ? [] : [{ type: 'table', identity: name }];
    });
    return { touched: objects, dropped: droppedColumns.map(column), rewritten };
  }
}

function readsOrUpdates({ word }: Token): boolean {
  return word === 'select' || word === 'table' || word === 'update';
}

/** Drivers write parameters into the text, so it is the same for statements that differ only in their values. */
function templateOf(tokens: Token[]): string {
  const form = tokens.map(({ type, text }) => (type === 'string' || type === 'number' ? '?' : text));
  return createHash('sha256').update(form.join(' ')).digest('base64url').slice(0, 16);
}
