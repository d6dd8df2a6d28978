import type { Connection } from 'mysql2/promise';
import type { Step } from '../../../../../shared/catalog/tables/blueprints.js';
import type { Run } from '../../../../blueprints/stepwise/engine.js';
import { rows } from '../../servers/connections.js';
import { cannotBeHadAgain, maySetInsertId, readsInsertId } from './steps.js';

/** Carries LAST_INSERT_ID() from the session in which a run stopped to the one that goes on. */
export class InsertId {
  readonly #carried: string | undefined;
  /** Where a record has no id, the last step that may have made one. */
  readonly #lostFrom: Step | undefined;

  constructor(
    private readonly connection: Connection,
    { steps, from, carried }: Run,
  ) {
    this.#carried = carried;
    this.#lostFrom = carried === undefined ? steps.slice(0, from).findLast(maySetInsertId) : undefined;
  }

  async restore(): Promise<void> {
    if (this.#carried !== undefined) await this.connection.query(`DO LAST_INSERT_ID(${BigInt(this.#carried)})`);
  }

  /** Undefined while it is lost. */
  async read(): Promise<string | undefined> {
    const [row] = await rows<{ id: string }>(this.connection, 'SELECT CONCAT(LAST_INSERT_ID()) AS id');
    return this.#lostFrom && row?.id === '0' ? undefined : row?.id;
  }

  async requireFor(step: Step): Promise<void> {
    if (this.#lostFrom && readsInsertId(step) && (await this.read()) === undefined)
      throw cannotBeHadAgain(this.#lostFrom);
  }
}
