const MAX_CUSTOM_SETTINGS = 1_000;

/** Stands among the custom settings for the temporary schema, which a backend keeps after its objects are gone. */
export const TEMP_SCHEMA = 'temp';
/** Stands for custom settings whose names were computed. */
export const UNKNOWN_NAME = '?';

/** What earlier clients may have left on one backend, beside their settings and `currval`. */
export class BackendHistory {
  /** The generation of the schema when the present client came. */
  generation = 0;
  /** Something has run that may have changed any setting. */
  ranCode = false;
  lastClient: object | undefined = undefined;
  /** The first client since its last full reset, and the generation then. */
  firstClient: object | undefined = undefined;
  firstGeneration = 0;
  /** The generation under which it may first have compiled a statement. No reset makes it read one afresh. */
  compiledUnder: number | undefined = undefined;
  /** The names of custom settings, which no reset removes, each with the time when it was first set. */
  readonly customSettings = new Map<string, number>();

  /** When its last transaction ended. What that left may be learnt only later, after another client has logged in. */
  endedAt = 0;

  noteCustomSetting(name: string, madeAt: number): void {
    if (this.customSettings.has(name)) return;
    if (this.customSettings.size < MAX_CUSTOM_SETTINGS || name === UNKNOWN_NAME) this.customSettings.set(name, madeAt);
    else this.noteCustomSetting(UNKNOWN_NAME, madeAt);
  }
}
