import { ApiError } from '../../shared/errors.js';
import type { ByteBudget } from '../engine/queries.js';

/** What a column costs in a reply, beside its name. */
export const COLUMN_BYTES = 48;

/** Holds one statement's result against the limits. Once it is cut, it takes nothing more. */
export class ResultLimits {
  /** Which limit rows were lost to. */
  cutBy: 'rows' | 'bytes' | undefined;
  rowsRead = 0;
  #charged = 0;

  constructor(
    private readonly maxRows: number,
    private readonly budget: ByteBudget,
  ) {}

  /** Gives back the room that it took. */
  discard(): void {
    this.budget.left += this.#charged;
    this.#charged = 0;
  }

  protected countRow(): void {
    if (++this.rowsRead > this.maxRows) this.cutBy ??= 'rows';
  }

  /** Whether there was room. */
  protected charge(bytes: number): boolean {
    if (bytes > this.budget.left) this.cutBy ??= 'bytes';
    if (this.cutBy) return false;
    this.budget.left -= bytes;
    this.#charged += bytes;
    return true;
  }
}

/** Even a result that is stored is held one row at a time. */
export function requireRowFits(bytes: number, { left }: ByteBudget): true {
  if (bytes <= left) return true;
  throw new ApiError('bad_request', `A row is over ${left / 2 ** 20} MB; select less of it, or read it over the wire.`);
}

/** A row that is an object would lose one of the two. */
export function refuseDuplicates(columns: { name: string }[]): void {
  const seen = new Set<string>();
  for (const { name } of columns) {
    if (seen.has(name)) {
      const message = `Two columns are named "${name}"; rename one with AS, or send "row_mode": "array".`;
      throw new ApiError('bad_request', message, { reason: 'duplicate_column', column: name });
    }
    seen.add(name);
  }
}
