/** What a restore tells its operator, who must agree before it gives up any data. */
export class Report {
  /** What keeps the restore from finishing. */
  readonly obstacles: string[] = [];

  constructor(
    readonly note: (line: string) => void,
    private readonly acceptLosses: boolean,
  ) {}

  /** Whether the restore may go on with `remedy`, which loses data. */
  loses(problem: string, remedy: string): boolean {
    if (this.acceptLosses) this.note(`${problem} So ${remedy}.`);
    else this.obstacles.push(`${problem} With --accept-losses ${remedy}.`);
    return this.acceptLosses;
  }
}
