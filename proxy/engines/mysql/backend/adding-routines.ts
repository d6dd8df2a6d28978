import { addingRoutines } from '../../../routing/adding-routines.js';
import type { Inspector } from './inspector.js';

/** A procedure may be called without a parenthesis. */
const CALL = /(?<![\w$\x80-\uffff])([\w$\x80-\uffff]+)`?\s*\(|\bcall\s+(?:[^\s.(;]+\.)?`?([\w$\x80-\uffff]+)/gi;
const READ_EVERY_MS = 2_000;

/** Knows which of one database's routines add data. It is asked only while that is over quota. */
export class AddingRoutines {
  #names = Promise.resolve(new Set<string>());
  #readAt = Number.NEGATIVE_INFINITY;

  /** The first that `text`, a client's bytes as latin1, calls. */
  async calledBy(text: string, inspector: Inspector, database: string): Promise<string | undefined> {
    const calls = callsOf(Buffer.from(text, 'latin1').toString());
    if (calls.length === 0) return undefined;
    if (performance.now() > this.#readAt + READ_EVERY_MS) {
      const known = this.#names;
      this.#readAt = performance.now();
      // Reads go on, even if the server has no room for the question.
      this.#names = inspector.routinesOf(database).then(namesOfAdding, () => known);
    }
    const names = await this.#names;
    return calls.find((name) => names.has(name));
  }
}

function namesOfAdding(rows: string[][]): Set<string> {
  return addingRoutines(
    rows.map(([name = '', code = '']) => ({ name: name.toLowerCase(), code, calls: callsOf(code) })),
  );
}

function callsOf(text: string): string[] {
  return Array.from(text.matchAll(CALL), ([, called, procedure]) => (called ?? procedure ?? '').toLowerCase());
}
