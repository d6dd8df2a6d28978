import pg from 'pg';
import { PostgresError } from 'pg-error-enum';
import { isUnreachable } from '../../../../../shared/catalog/errors.js';
import type { Change } from '../../../../../shared/catalog/tables/blueprints.js';
import { codeOf } from '../../../../../shared/errors.js';
import { droppedData } from '../../../../blueprints/queue.js';
import { compareShapes, type Part, type Shape } from '../shape/shape.js';
import { changesType } from '../statements/warnings.js';
import { outline, wordsOf } from '../statements/words.js';

/** Conversions that keep every value, although they rewrite the table. */
const WIDENING = /^(smallint|integer|bigint) (integer|bigint|numeric)$|^.* text$/;

/** Ways to undo one thing, of which the first that works is enough. */
export type Attempts = string[];

/** Statements that may take a schema from `after` back to `before`, in no particular order. */
export function inverseOf(change: Change, before: Shape, after: Shape): Attempts[] {
  const renaming = inverseOfRenaming(change, before, after);
  if (renaming.length > 0) return [renaming];
  return compareShapes(before, after).map(({ label }) => restore(before.details.get(label), after.details.get(label)));
}

export function whyIrreversible(change: Change, before: Shape, after: Shape): string | undefined {
  const [lost] = droppedData(change);
  if (lost) return `the data in ${lost.identity} cannot be restored`;
  const differences = compareShapes(before, after);
  const form = outline(change.statement);
  if (
    differences.length === 0 &&
    !/\b(or replace|exists)\b|^(grant|revoke|comment|refresh|drop index)\b|\b(null|default)\b/.test(form)
  ) {
    return 'Tenantry does not know its inverse';
  }
  if (/^alter type .* add value /.test(form)) return 'PostgreSQL cannot remove a value from an enum';
  const converted = differences.find(
    ({ label, expected, actual }) =>
      label.startsWith('column ') && expected && actual && !WIDENING.test(`${expected} ${actual}`),
  );
  const loses = changesType(form) && change.facts.rewritten && (converted || /\busing\b/.test(form));
  return loses ? 'the values that it converted cannot be restored' : undefined;
}

/**
 * Each pass undoes what no longer waits for something else. Whatever is left shows in a comparison afterwards.
 * Resolves to the statements that worked, in their order.
 */
export async function runInAnyOrder(client: pg.Client, inverse: Attempts[]): Promise<string[]> {
  const worked: string[] = [];
  const works = async (statement: string): Promise<boolean> => {
    await client.query('SAVEPOINT attempt');
    try {
      await client.query(`${statement}; RELEASE attempt`);
      worked.push(statement);
      return true;
    } catch (error) {
      if (isUnreachable(error) || codeOf(error) === PostgresError.LOCK_NOT_AVAILABLE) throw error;
      await client.query('ROLLBACK TO attempt; RELEASE attempt');
      return false;
    }
  };
  const left = new Set(inverse);
  for (let size = Infinity; left.size < size; ) {
    size = left.size;
    for (const attempts of left) {
      for (const statement of attempts) if (left.has(attempts) && (await works(statement))) left.delete(attempts);
    }
  }
  return worked;
}

function restore(old: Part | undefined, now: Part | undefined): Attempts {
  if (!old || !now) return [old?.definition ?? now?.removal ?? ''];
  if (old.kind === 'column') {
    const [, table, column] = /^ALTER TABLE (.*) DROP COLUMN (.*)$/.exec(old.removal) ?? [];
    const retype = `ALTER TABLE ${table} ALTER COLUMN ${column} TYPE ${old.definition}`;
    return [retype, `${retype} USING ${column}::${old.definition}`];
  }
  const remake = `${now.removal}; ${old.definition}`;
  // A second GRANT would only add to the first.
  return old.kind === 'privileges of' ? [remake] : [old.definition, remake];
}

/** Dropping the new name and making the old one would give the same schema, but not the same rows. */
export function isRenaming({ statement }: Change): boolean {
  return /^alter .* (rename .*\bto|set schema) \S+$/.test(outline(statement));
}

function inverseOfRenaming(change: Change, before: Shape, after: Shape): Attempts {
  const [object] = change.facts.touched ?? [];
  if (!object || !isRenaming(change)) return [];
  const words = [...wordsOf(change.statement)].filter(
    ({ depth, token }) => depth === 0 && token !== '(' && token !== ')',
  );
  const keyword = (word: string): number => words.findIndex(({ token, text }) => token === 'word' && text === word);
  const name = (index: number): string => pg.escapeIdentifier(words.at(index)?.text ?? '');
  const target = `ALTER ${object.type} ${object.identity}`;

  if (keyword('rename') < 0) {
    const schemas = [...before.details].filter(
      ([label, { kind }]) => kind === object.type.replace(/function|procedure/, 'routine') && !after.details.has(label),
    );
    return schemas.map(
      ([, part]) => `${target} SET SCHEMA ${pg.escapeIdentifier([...wordsOf(part.name)][0]?.text ?? '')}`,
    );
  }
  if (keyword('rename') < words.length - 3) {
    // RENAME [COLUMN | CONSTRAINT | ATTRIBUTE | VALUE] old TO new: the same statement, with the two swapped.
    const [old, to, now] = words.slice(-3);
    const bytes = Buffer.from(change.statement);
    const piece = (from?: number, end?: number): string => bytes.toString('utf8', from, end);
    const swapped = `${piece(0, old?.start)}${piece(now?.start)} ${to?.text} ${piece(old?.start, old?.end)}`;
    return [
      `SELECT set_config('search_path', ${pg.escapeLiteral(change.settings.search_path ?? '')}, true); ${swapped}; SET LOCAL search_path = pg_catalog`,
    ];
  }
  const onTable = /^(trigger|policy|rule)$/.test(object.type);
  return [`${target} RENAME TO ${name(onTable ? 2 : -4)}`];
}
