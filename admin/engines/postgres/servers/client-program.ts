/** Runs PostgreSQL's client programs, such as pg_dump, as streams. */

import { buffer } from 'node:stream/consumers';
import { trustedAuthorities } from '../../../../shared/authorities.js';
import { asOptions, ownSettings, type Settings } from '../../../../shared/catalog/own-sessions.js';
import { primaryOf } from '../../../../shared/catalog/primaries.js';
import type { ServerLogin } from '../../../../shared/catalog/server-address.js';
import { installCommand, listPrograms, type Programs } from '../../../../shared/engines/postgres/programs.js';
import { SetupError } from '../../../../shared/errors.js';
import { type Invocation, outputOf, type ProgramContext } from '../../../servers/program.js';

const CONNECT_TIMEOUT_SECONDS = 10;

export interface ProgramLogin extends ServerLogin {
  /** The IP address to dial in place of looking up the host, which then only names the certificate. */
  hostaddr?: string;
  /** For its session, in place of `ownSettings()`. */
  settings?: Settings;
}

export interface ProgramCall extends Pick<Invocation, 'name' | 'args' | 'input' | 'files' | 'user'> {
  programs: Programs;
  login?: ProgramLogin;
}

/** The oldest installed programs of at least that version, since newer ones write SQL that older servers refuse. */
export function programsFrom({ config }: ProgramContext, major: number): Programs {
  const [oldest] = listPrograms(config.pgBin)
    .filter((programs) => programs.major >= major)
    .sort((a, b) => a.major - b.major);
  if (oldest) return oldest;
  const remedy = config.pgBin ? 'add their folder to TENANTRY_PG_BIN' : `run \`${installCommand(major)}\``;
  throw new SetupError(`This needs the programs of PostgreSQL ${major} or newer on the admin node; ${remedy}.`);
}

export function streamProgram(
  context: ProgramContext,
  { programs, login, ...call }: ProgramCall,
): AsyncGenerator<Buffer> {
  return outputOf(context.signal, {
    ...call,
    folder: programs.folder,
    env: login && loginVariables(context, login),
    files: { ...call.files, ...(login && authorityFile(login)) },
    server: login?.address,
  });
}

export async function runProgram(context: ProgramContext, call: ProgramCall): Promise<string> {
  return (await buffer(streamProgram(context, call))).toString();
}

function authorityFile({ address: { sslmode, ca } }: ServerLogin): Record<string, string> {
  const verifies = sslmode.startsWith('verify') || (sslmode === 'require' && ca);
  return verifies ? { 'authority.pem': ca ?? trustedAuthorities().join('\n') } : {};
}

/** Variables, because any user of the machine can read a process's arguments. */
function loginVariables({ applicationName }: ProgramContext, login: ProgramLogin): NodeJS.ProcessEnv {
  const { host, port } = primaryOf(login.address);
  return {
    PGHOST: host,
    PGHOSTADDR: login.hostaddr,
    PGPORT: String(port),
    PGUSER: login.user,
    PGPASSWORD: login.password,
    PGDATABASE: login.database,
    PGSSLMODE: login.address.sslmode,
    PGSSLROOTCERT: 'authority.pem',
    PGAPPNAME: applicationName,
    PGOPTIONS: asOptions(login.settings ?? ownSettings()),
    PGCONNECT_TIMEOUT: String(CONNECT_TIMEOUT_SECONDS),
    // The passwords, certificates and tickets of whoever runs Tenantry are not to be offered to a server.
    PGPASSFILE: 'absent',
    PGSSLCERT: 'absent',
    PGGSSENCMODE: 'disable',
  };
}
