import { SCHEMA_LOCK } from '../../../../shared/engines/postgres/schema-lock.js';
import { SUSPECT_SILENCE_MS } from '../../../pool/budget.js';
import type { PostgresUser, Row } from '../backend/backend.js';
import { OwnStatement } from '../backend/backend-statements.js';
import type { Schema } from '../state/schemas.js';
import { FINGERPRINT_SQL } from '../state/survey.js';
import { BACKEND, readDataRow } from '../wire/backend-messages.js';
import type { Slot } from './client.js';

/** While the snapshot stays the same, nothing on the server has committed. */
const DEFAULTS = new OwnStatement(
  'tenantry:defaults',
  `SELECT pg_catalog.pg_current_snapshot(), pg_catalog.sum(pg_catalog.hash_array(setconfig))
   FROM pg_catalog.pg_db_role_setting
   WHERE setdatabase = ANY (ARRAY[0, (SELECT oid FROM pg_catalog.pg_database WHERE datname = pg_catalog.current_database())])
     AND setrole = ANY (ARRAY[0, pg_catalog.to_regrole(pg_catalog.quote_ident(session_user))::pg_catalog.oid])`,
);
const DEPLOYING = new OwnStatement(
  'tenantry:deploying',
  `SELECT EXISTS (SELECT FROM pg_catalog.pg_lock_status()
     WHERE locktype = 'advisory' AND (classid::int8 << 32 | objid::int8) = ${SCHEMA_LOCK}
       AND database = (SELECT oid FROM pg_catalog.pg_database WHERE datname = pg_catalog.current_database()))`,
);
const FINGERPRINT = new OwnStatement('tenantry:fingerprint', FINGERPRINT_SQL);

/** Asks a backend between two clients what has been changed on the server itself, where no proxy saw it. */
export class ServerCheck implements PostgresUser {
  readonly startedAt = performance.now();

  constructor(private readonly slot: Slot) {
    slot.backend.user = this;
  }

  /**
   * Tells `schema`, if given, how the catalog stands, and with `vouch` that it stays so for a while.
   * Resolves to a digest of what ALTER DATABASE and ALTER ROLE have
   * set for a new backend, or to undefined if the backend fails to say.
   */
  async run(schema: Schema | undefined, vouch: boolean): Promise<string | undefined> {
    const steady = vouch && (await this.#ask(DEPLOYING))?.[0] === 'f';
    const [snapshot, defaults] = (await this.#ask(DEFAULTS)) ?? [];
    if (!snapshot) return undefined;
    if (schema?.mayHaveChanged(snapshot, this.startedAt)) {
      const [fingerprint] = (await this.#ask(FINGERPRINT)) ?? [];
      if (!fingerprint) return undefined;
      schema.compare(fingerprint, snapshot, this.startedAt);
    }
    if (steady) schema?.vouch(this.slot.backend, snapshot, this.startedAt);
    return defaults ?? '';
  }

  onTick(now: number): void {
    const { backend, budget } = this.slot;
    if (now - this.startedAt > SUSPECT_SILENCE_MS) void budget.checkHealth(backend, now);
  }

  async #ask(routine: OwnStatement): Promise<Row | undefined> {
    const { backend } = this.slot;
    let row: Row | undefined;
    backend.statements.run(routine, 'proxy').watch = (type, body) => {
      if (type === BACKEND.dataRow) row = readDataRow(body);
      return false;
    };
    return (await backend.sync()) ? row : undefined;
  }
}
