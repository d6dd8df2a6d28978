/** Runs MySQL's client programs, such as mysqldump, as streams. */
import { buffer } from 'node:stream/consumers';
import { trustedAuthorities } from '../../../../shared/authorities.js';
import type { ServerLogin } from '../../../../shared/catalog/server-address.js';
import type { Config } from '../../../../shared/config/config.js';
import { findProgram } from '../../../../shared/engines/mysql/programs.js';
import { SetupError } from '../../../../shared/errors.js';
import { type Invocation, outputOf, type ProgramContext } from '../../../servers/program.js';
import { markOf } from './connections.js';
import { SSL_MODES } from './server-url.js';

export interface ProgramCall extends Pick<Invocation, 'name' | 'args' | 'input' | 'files'> {
  /** Its database is not passed on: name that in `args`. */
  login?: ServerLogin;
}

export function folderOf({ mysqlBin }: Config, program: string): string {
  const folder = findProgram(mysqlBin, program);
  if (folder) return folder;
  if (mysqlBin) throw new SetupError(`TENANTRY_MYSQL_BIN names ${mysqlBin}, which does not hold MySQL's ${program}.`);
  throw new SetupError(`MySQL's ${program} was not found; run \`tenantry engines install mysql\` on the admin node.`);
}

export async function* streamProgram(context: ProgramContext, { login, ...call }: ProgramCall): AsyncGenerator<Buffer> {
  yield* outputOf(context.signal, {
    ...call,
    folder: folderOf(context.config, call.name),
    args: [login ? '--defaults-file=login.cnf' : '--no-defaults', ...call.args],
    // The saved logins of whoever runs Tenantry are read in spite of those options.
    env: { MYSQL_TEST_LOGIN_FILE: 'absent' },
    files: { ...call.files, ...(login && loginFiles(context, login)) },
    server: login?.address,
  });
}

export async function runProgram(context: ProgramContext, call: ProgramCall): Promise<string> {
  return (await buffer(streamProgram(context, call))).toString();
}

function loginFiles(
  { applicationName }: ProgramContext,
  { address, user, password }: ServerLogin,
): Record<string, string> {
  if (!address.port) throw Object.assign(new Error('The server is not running.'), { code: 'ECONNREFUSED' });
  const mode = address.sslmode === 'require' && address.ca ? 'verify-ca' : address.sslmode;
  const verifies = mode.startsWith('verify');
  const option = (name: string, value: string | number): string =>
    `${name}="${String(value).replace(/["\\]/g, '\\$&').replaceAll('\n', '\\n')}"`;
  const lines = [
    '[client]',
    'protocol=tcp',
    'get-server-public-key',
    option('host', address.host),
    option('port', address.port),
    option('user', user),
    option('password', password),
    option('ssl-mode', SSL_MODES[mode]),
    verifies ? 'ssl-ca=authority.pem' : '',
    '[mysql]',
    'connect-timeout=10',
    option('init-command', `DO GET_LOCK(${markOf(applicationName)}, 0)`),
  ];
  const authority = verifies && { 'authority.pem': address.ca ?? trustedAuthorities().join('\n') };
  return { 'login.cnf': `${lines.join('\n')}\n`, ...authority };
}
