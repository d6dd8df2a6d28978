import type { SessionSettings, StatementContext } from '../../../catalog/tables/blueprints.js';

export interface CatalogQueries {
  query(text: string, values: unknown[]): Promise<unknown>;
}

export interface Entry {
  number: number;
  statement: string;
  settings: SessionSettings;
  context: StatementContext;
  connectionId: string;
}

const OPEN = 'client = $1 AND NOT committed';

/** One client's rows of `captured_statements`. */
export class Journal {
  /** The numbers of those that are not committed. */
  #open: number[] = [];

  constructor(
    private readonly catalog: CatalogQueries,
    private readonly workspaceId: string,
    readonly client: string,
  ) {}

  get hasOpen(): boolean {
    return this.#open.length > 0;
  }

  async add({ number, statement, settings, context, connectionId }: Entry): Promise<void> {
    await this.catalog.query(
      `INSERT INTO captured_statements (client, workspace_id, number, statement, settings, context, connection_id)
       VALUES ($1, $2, $3, $4, $5, $6, $7)`,
      [this.client, this.workspaceId, number, statement, settings, context, connectionId],
    );
    this.#open.push(number);
  }

  /** Without this mark, what a lost session leaves open is known to be rolled back. */
  async expectCommit(): Promise<void> {
    if (!this.hasOpen) return;
    await this.catalog.query(
      `UPDATE captured_statements SET context = context || '{"mayCommit": true}'
       WHERE ${OPEN} AND number = (SELECT max(number) FROM captured_statements WHERE ${OPEN})`,
      [this.client],
    );
  }

  async commit(): Promise<void> {
    if (!this.hasOpen) return;
    await this.catalog.query(
      `UPDATE captured_statements SET committed = true, turn = (SELECT nextval('capture_order')) WHERE ${OPEN}`,
      [this.client],
    );
    this.#open = [];
  }

  /** The last one that was added has failed. */
  async removeLast(): Promise<void> {
    const values = [this.client, this.#open.at(-1)];
    await this.catalog.query(`DELETE FROM captured_statements WHERE ${OPEN} AND number = $2`, values);
    this.#open.pop();
  }

  /** What lasts stays open, for the next commit. */
  async rollBack(toNumber = 0): Promise<void> {
    if (!this.hasOpen) return;
    await this.catalog.query(
      `DELETE FROM captured_statements WHERE ${OPEN} AND number > $2 AND NOT context ? 'lasting'`,
      [this.client, toNumber],
    );
  }
}
