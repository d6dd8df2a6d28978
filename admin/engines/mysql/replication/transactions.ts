import type { PlacedDatabase } from '../../../../shared/catalog/tables/core.js';
import type { Services } from '../../../services.js';
import { clientNames, endBackends } from '../databases/fence.js';
import { queryServer } from '../servers/connections.js';

const TRANSACTIONS = 'SELECT trx_mysql_thread_id FROM information_schema.INNODB_TRX';
/** InnoDB gives its times in the system's zone. */
const LONG = `SELECT 1 FROM information_schema.PROCESSLIST WHERE USER IN (?) AND ID IN (${TRANSACTIONS}
  WHERE trx_started < CONVERT_TZ(UTC_TIMESTAMP(), '+00:00', 'SYSTEM') - INTERVAL 1 SECOND) LIMIT 1`;

export async function hasLongTransaction(services: Services, source: PlacedDatabase): Promise<boolean> {
  return (await queryServer(services, source.server, LONG, [clientNames(source)])).length > 0;
}

export function endAbandonedTransactions(services: Services, source: PlacedDatabase, silentMs: number): Promise<void> {
  return endBackends(services, source, `COMMAND = 'Sleep' AND TIME >= ${silentMs / 1000} AND ID IN (${TRANSACTIONS})`);
}
