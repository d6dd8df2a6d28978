/** A deployed function that runs as the owner may make and drop tables on a tenant: partitions, for the most part. */
import type { StoredShape } from '../../../../../shared/catalog/tables/blueprints.js';
import type { Difference } from '../../../../blueprints/differences.js';

const MAKES = /\bcreate\s+(?:or\s+replace\s+|unlogged\s+)?(table|sequence|view|materialized\s+view|schema)\b/gi;
const MAKES_CHILDREN = /\bpartition\s+of\b|\battach\s+partition\b|\binherits?\b/i;
const DROPS_TABLES = /\bdrop\s+table\b|\bdetach\s+partition\b/i;

/** Leaves out the objects that the version's own functions can have made or dropped, with all that belongs to them. */
export function withoutWorkOfFunctions(version: StoredShape, differences: Difference[]): Difference[] {
  const routines = Object.entries(version.parts).flatMap(([label, text]) => (label.startsWith('routine ') ? text : []));
  if (!routines.some((text) => /\bSECURITY DEFINER\b/.test(text))) return differences;
  const kindsMade = new Set(
    routines.flatMap((text) =>
      [...text.matchAll(MAKES)].map(([, kind = '']) =>
        /^table$/i.test(kind) && MAKES_CHILDREN.test(text) ? 'child' : kind.toLowerCase().replace(/\s+/, ' '),
      ),
    ),
  );
  const dropsTables = routines.some((text) => DROPS_TABLES.test(text));
  const children = new Set(differences.flatMap(({ label }) => /^parent of (.*) \(/.exec(label)?.[1] ?? []));

  const names = differences.flatMap(({ label, expected, actual }) => {
    const [, kind = '', name = ''] = /^(table|sequence|view|materialized view|schema) (.*)$/s.exec(label) ?? [];
    const wasMade = expected === undefined && kindsMade.has(children.has(name) ? 'child' : kind);
    const wasDropped = actual === undefined && dropsTables && children.has(name);
    return wasMade || wasDropped ? name : [];
  });
  const made = new Set(names);
  // Their indexes and their columns' sequences have names of their own.
  for (const { label, expected, actual } of differences) {
    const table = /^index /.test(label) && / ON (?:ONLY )?(.*?) USING /s.exec(actual ?? expected ?? '')?.[1];
    const sequence = /^sequence (.*_seq)$/.exec(label)?.[1];
    if (table && made.has(table)) made.add(label.slice('index '.length));
    if (sequence && !expected && names.some((name) => sequence.startsWith(`${name}_`))) made.add(sequence);
  }
  return differences.filter(({ label }) => !namesIn(label).some((name) => made.has(name)));
}

/** Each qualified name in a label, and the schema and table that it begins with. A parent's name does not count. */
function namesIn(label: string): string[] {
  const subject = label.replace(/^(parent of .*) \(.*$/s, '$1');
  const inSchema = /\bschema (.*)$/is.exec(subject)?.[1] ?? [];
  const qualified = subject.matchAll(/("(?:[^"]|"")*"|[^\s."(]+)\.("(?:[^"]|"")*"|[^\s."(]+)/g);
  return [...qualified].flatMap(([relation, schema = '']) => [relation, schema]).concat(inSchema);
}
