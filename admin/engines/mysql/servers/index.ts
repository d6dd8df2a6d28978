import type { ServerLogin } from '../../../../shared/catalog/server-address.js';
import { findProgram } from '../../../../shared/engines/mysql/programs.js';
import { ApiError, messageOf } from '../../../../shared/errors.js';
import type { Servers } from '../../../engine/servers.js';
import { errnoOf } from '../errors.js';
import { closeServerPools, endSessions, markOf, withServer } from './connections.js';
import { local } from './local.js';
import { identify, probe, withQuickConnection } from './probe.js';
import { backendBudget, checkRequirements, readVariables } from './requirements.js';
import { parseServerUrl } from './server-url.js';

const INSPECTION_PATIENCE_MS = 60_000;
/** `require_secure_transport`, and the refusal of an account that requires TLS. */
const MAY_WANT_TLS = [3159, 1045];

const NO_RECOVERY = 'Recovery needs mysqld on the admin node; run `tenantry engines install mysql` there.';

export const servers: Servers = {
  isInstalled: ({ mysqlBin }) => findProgram(mysqlBin, 'mysqld') !== undefined,
  parseUrl: parseServerUrl,
  async inspect(services, given, work) {
    const login = await findWayIn(given.login, given.url);
    return withQuickConnection(
      login,
      async (connection) => {
        await connection.query("SET sql_mode = ''");
        const variables = await readVariables(connection);
        return work({
          login,
          backendBudget: () => backendBudget(Number(variables.max_connections)),
          identify: (databases) => identify(connection, databases),
          checkRequirements: () => checkRequirements(connection, login, variables),
          // Backups and moves go over a connection.
          async tryPrograms(kind) {
            const lacksServer = kind === 'dedicated' && !servers.isInstalled(services.config);
            return { missing: [], warnings: lacksServer ? [NO_RECOVERY] : [] };
          },
          lock: async () => void (await connection.query("DO GET_LOCK('tenantry registration', -1)")),
        });
      },
      INSPECTION_PATIENCE_MS,
    );
  },
  probe,
  endConnections(services, server, applicationNames) {
    const marked = applicationNames.map((name) => `IS_USED_LOCK(${markOf(name, 'ID')}) = ID`);
    return withServer(services, server, (connection) => endSessions(connection, marked.join(' OR ')));
  },
  disconnect: closeServerPools,
  local,
};

/** A server on this host is tried without TLS first, but may insist on it. `url` is given if the login is new. */
async function findWayIn(given: ServerLogin, url?: string): Promise<ServerLogin> {
  const attempt = (login: ServerLogin): Promise<ServerLogin> => withQuickConnection(login, async () => login);
  const { address } = given;
  try {
    return await attempt(given).catch((error: unknown) => {
      const mayEncrypt = address.sslmode === 'disable' && url !== undefined && !/mode=disable/i.test(url);
      if (!mayEncrypt || !MAY_WANT_TLS.includes(errnoOf(error) ?? 0)) throw error;
      return attempt({ ...given, address: { ...address, sslmode: 'require' } }).catch((second: unknown) =>
        Promise.reject(errnoOf(second) ? second : error),
      );
    });
  } catch (error) {
    const where = `${address.host}:${address.port}`;
    throw new ApiError('bad_request', `Cannot log in to MySQL at ${where} (${messageOf(error)}); check the URL.`, {
      reason: 'server_login_failed',
    });
  }
}
