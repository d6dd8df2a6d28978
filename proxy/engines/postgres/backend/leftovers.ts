const MAX_MARKS = 1_000;

/** Stands among the marks for the temporary schema, which a backend keeps after its objects are gone. */
export const TEMP_SCHEMA = 'temp';
/** Stands for custom settings whose names were computed. */
export const UNKNOWN_NAME = '?';

/** What earlier clients may have left on one backend, beside their settings and `currval`. */
export class Residue {
  /** The generation of the schema when the present client came. */
  generation = 0;
  /** Something has run that may have changed any setting. */
  ranCode = false;
  /** The last client whose writes were taken, on the survey's word, to leave nothing; and the generation then. */
  writer: object | undefined = undefined;
  writtenUnder = 0;
  /** The generation under which it may first have compiled a routine. No reset makes it read one afresh. */
  compiledUnder: number | undefined = undefined;
  /** The names of custom settings, which no reset removes, each with the time when it was first set. */
  readonly marks = new Map<string, number>();

  mark(name: string): void {
    if (this.marks.has(name)) return;
    if (this.marks.size < MAX_MARKS || name === UNKNOWN_NAME) this.marks.set(name, performance.now());
    else this.mark(UNKNOWN_NAME);
  }
}
