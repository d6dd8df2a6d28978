import type { Change, StoredShape } from '../../../../../shared/catalog/tables/blueprints.js';
import type { Backfills } from '../../../../engine/schema.js';
import { lastName, namesIn, wordsOf } from './words.js';

const NOT_A_COLUMN = /^(constraint|check|unique|primary|foreign|exclude|generated|not|to)$/;
const BEFORE_A_COLUMN = /^ ?(column )?(if not exists )?/;

/** A table that the queue makes, or a column that it gives a table. */
interface Addition {
  position: number;
  table: string;
  column?: string;
}

export class PendingAdditions implements Backfills {
  readonly #deployed = new Set<string>();
  readonly #additions: Addition[] = [];

  constructor(deployed: StoredShape | null, queue: Change[]) {
    for (const label of Object.keys(deployed?.parts ?? {})) {
      if (/^(table|view) /.test(label)) this.#deployed.add(lastName(label));
    }
    for (const change of queue) if (change.kind === 'schema') this.#learn(change);
  }

  get pendingNames(): string[] {
    return [...new Set(this.#additions.map(({ table, column }) => (column ?? table).toLowerCase()))];
  }

  writesToDeployedTable(step: Change): boolean {
    return tablesWrittenBy(step).some((table) => this.#deployed.has(table));
  }

  includes(step: Change): boolean {
    if (!this.writesToDeployedTable(step)) return false;
    const names = new Set([...namesIn(step.statement), ...(step.facts.innerNames ?? []), ...tablesWrittenBy(step)]);
    return this.#additions.some(
      ({ position, table, column }) => position < step.position && names.has(table) && names.has(column ?? table),
    );
  }

  #learn({ statement, position, facts }: Change): void {
    const touched = facts.touched?.find(({ type }) => /^(table|table column|view|materialized view)$/.test(type));
    if (!touched) return;
    const table = namesIn(touched.identity)[1] ?? '';
    const words = [...wordsOf(statement)].filter(({ depth, token }) => depth === 0 && token !== '(' && token !== ')');
    const keywords = words.map(({ token, text }) => (token === 'word' ? text : '?'));
    if (keywords[0] !== 'alter') {
      if (/^(create|select|with)$/.test(keywords[0] ?? '')) this.#additions.push({ position, table });
      return;
    }
    for (const [index, keyword] of keywords.entries()) {
      if (keyword === 'rename' && keywords[index + 1] === 'to') this.#rename(words[index - 1]?.text ?? '', table);
      if (keyword !== 'add' && keyword !== 'rename') continue;
      const filler = BEFORE_A_COLUMN.exec(keywords.slice(index + 1, index + 6).join(' '))?.[0] ?? '';
      const at = index + filler.split(' ').length;
      if (!filler && NOT_A_COLUMN.test(keywords[at] ?? '')) continue;
      this.#additions.push({ position, table, column: words.at(keyword === 'add' ? at : -1)?.text });
    }
  }

  #rename(from: string, to: string): void {
    if (this.#deployed.has(from)) this.#deployed.add(to);
    const earlier = this.#additions.filter(({ table }) => table === from);
    this.#additions.push(...earlier.map((addition) => ({ ...addition, table: to })));
  }
}

/** Where PostgreSQL reported none, any name in the statement may be the table's. */
function tablesWrittenBy({ statement, facts }: Change): string[] {
  return facts.tables ?? [...namesIn(statement), ...(facts.innerNames ?? [])];
}
