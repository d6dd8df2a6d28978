import type { Sql } from '../sql/sql.js';
import type { SessionState } from '../state/session-state.js';

/**
 * Whether a client could notice a custom setting of somebody else's, which reads as '' where it would find none: one
 * that was made before the client came at `since`, or that `next`, the text it is about to run, names.
 */
export function wouldNotice(
  marks: ReadonlyMap<string, number>,
  state: SessionState,
  since: number,
  next: Sql | undefined,
): boolean {
  for (const [name, madeAt] of marks) {
    if (state.marks?.has(name) || state.settings.values.has(name)) continue;
    if (madeAt >= since && !(name.includes('.') && next?.text.includes(name))) continue;
    const setsIt = next?.facts.statements.some(({ settings }) => settings?.some((change) => change.name === name));
    if (!setsIt) return true;
  }
  return false;
}
