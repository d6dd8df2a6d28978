import type { SchemaObject } from '../../../../../shared/catalog/tables/blueprints.js';
import type { Sources } from '../../../../engine/schema.js';
import { outline, wordsOf } from './words.js';

const MAY_READ_WHOLE_ROWS = String.raw`\*|::|\m(table|cast|row|hstore|\w*to_jsonb?|\w+_agg)\M`;
const STANDS_FOR_OTHERS = /^create (or replace )?((recursive |materialized )?view|function|procedure) /;

export function sourcesOf(dropped: SchemaObject[], schema: string[]): Sources {
  const names = new Set<string>();
  const tables = new Set<string>();
  for (const { type, identity } of dropped) {
    const [name = '', table = ''] = outerNames(identity).reverse();
    names.add(name);
    if (type === 'table column') tables.add(table);
  }
  const statements = schema.map((text) => ({ form: outline(text), words: outerNames(text), text: text.toLowerCase() }));
  for (let known = 0; known < names.size + tables.size; ) {
    known = names.size + tables.size;
    for (const { form, words, text } of statements) {
      const [from, to] = earlierName(form, words) ?? [];
      for (const set of [names, tables]) if (from && to && set.has(to)) set.add(from);
      if (!STANDS_FOR_OTHERS.test(form) || ![...names, ...tables].some((name) => text.includes(name))) continue;
      names.add(createdName(text));
    }
  }
  return { names: [...names], tables: [...tables], readsWholeRows: MAY_READ_WHOLE_ROWS };
}

/** Rows that are under the second name could be read under the first: before a renaming, or through a parent table. */
function earlierName(form: string, words: string[]): [string?, string?] | undefined {
  const before = (word: string): string | undefined => words[words.lastIndexOf(word) - 1];
  if (/^alter .* rename /.test(form))
    return [before('to') === 'rename' ? before('rename') : before('to'), words.at(-1)];
  const bound = words.lastIndexOf('for') > 0 ? before('for') : words.at(-2);
  if (/^create .* partition of /.test(form)) return [bound, before('partition')];
  return /^alter table .* attach partition /.test(form) ? [before('attach'), bound] : undefined;
}

function createdName(statement: string): string {
  const words = [...wordsOf(statement)];
  return (
    words[words.findIndex(({ token, text }) => token === '(' || (token === 'word' && text === 'as')) - 1]?.text ?? ''
  );
}

/** Keywords too. */
function outerNames(sql: string): string[] {
  const outer = [...wordsOf(sql)].filter(({ token, depth }) => depth === 0 && (token === 'word' || token === 'quoted'));
  return outer.map(({ text }) => text.toLowerCase());
}
