import type { Connection } from 'mysql2/promise';
import type { SessionSettings, Step } from '../../../../../shared/catalog/tables/blueprints.js';
import { literalOf } from '../../../../../shared/engines/mysql/capture/parameters.js';
import { STEP_SETTINGS } from '../../../../../shared/engines/mysql/capture/settings.js';

/** For what a step does not say, where servers' own defaults may differ. */
const NEUTRAL: SessionSettings = {
  sql_mode:
    'ONLY_FULL_GROUP_BY,STRICT_TRANS_TABLES,NO_ZERO_IN_DATE,NO_ZERO_DATE,ERROR_FOR_DIVISION_BY_ZERO,NO_ENGINE_SUBSTITUTION',
  time_zone: '+00:00',
  collation_connection: 'utf8mb4_0900_ai_ci',
};

/** The other cannot be set inside a transaction. */
const FOR_DATA = STEP_SETTINGS.filter((name) => name !== 'explicit_defaults_for_timestamp');

/** Without a step, definitions and rows print alike everywhere. */
export async function useSettings(connection: Connection, step?: Step): Promise<void> {
  const settings = step?.settings ?? {};
  const assignments = (step?.kind === 'schema' ? STEP_SETTINGS : FOR_DATA).map((name) => {
    const value = settings[name] ?? NEUTRAL[name];
    return `${name} = ${value === undefined ? 'DEFAULT' : /^\d+$/.test(value) ? value : literalOf(value)}`;
  });
  await connection.query(`SET ${assignments.join(', ')}`);
}
