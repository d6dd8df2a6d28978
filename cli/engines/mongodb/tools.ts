import { dirname } from 'node:path';
import { checkServerIdentity, type PeerCertificate, rootCertificates } from 'node:tls';
import type { Config } from '../../../shared/config/config.js';
import { MONGODB } from '../../../shared/engines/mongodb/descriptor.js';
import { findProgram, MONGODB_PACKAGES } from '../../../shared/engines/mongodb/programs.js';
import { type EngineTools, PROBE_PATIENCE_MS, runAttached } from '../../engine.js';
import { CommandError, EXIT } from '../../exit.js';

/** What the shell runs first. Any user of the machine could read the URL in an argument. */
const CONNECT = 'db = connect(process.env.TENANTRY_MONGODB_URL); undefined';
/** With one of these, the shell ends when it has run it. */
const SCRIPT = /^(--eval|--file|-f$)|\.(js|mongodb)$/;

export const mongodb: EngineTools = {
  descriptor: MONGODB,
  packages: MONGODB_PACKAGES,
  binSetting: 'mongodbBin',
  checkPrograms,
  runShell,
  probe,
};

function checkPrograms({ mongodbBin }: Config): string | undefined {
  const path = findProgram(mongodbBin, 'mongod');
  if (path) return `in ${dirname(path)}`;
  if (mongodbBin)
    throw new Error(`${mongodbBin} lacks a mongod of version 7 or 8; run \`tenantry engines install mongodb\`.`);
}

async function runShell(url: URL, shellArguments: string[]): Promise<number> {
  const shell = findProgram(process.env.TENANTRY_MONGODB_BIN?.trim(), 'mongosh') ?? findProgram(undefined, 'mongosh');
  if (!shell) {
    throw new CommandError(
      'mongosh was not found. Install it (`npm install --global mongosh`, or https://www.mongodb.com/try/download/shell), or use --print.',
      EXIT.failed,
    );
  }
  const hasScript = shellArguments.some((argument) => SCRIPT.test(argument));
  // As with the other engines' shells, the connection is encrypted, and the certificate is not checked.
  const env = { TENANTRY_MONGODB_URL: `${url.href}&tlsAllowInvalidCertificates=true` };
  return runAttached(shell, ['--nodb', '--eval', CONNECT, ...(hasScript ? [] : ['--shell']), ...shellArguments], env);
}

async function probe(url: URL, ca: string): Promise<PeerCertificate> {
  // No other command needs the driver, so none waits for it to load.
  const { MongoClient } = (await import('mongodb')).default;
  let seen: PeerCertificate | undefined;
  const client = new MongoClient(url.href + MONGODB.tls.query, {
    ca: [ca, ...rootCertificates],
    serverSelectionTimeoutMS: PROBE_PATIENCE_MS,
    timeoutMS: PROBE_PATIENCE_MS,
    checkServerIdentity(host, certificate): Error | undefined {
      seen = certificate;
      return checkServerIdentity(host, certificate);
    },
  });
  await client
    .db()
    .command({ listCollections: 1, nameOnly: true })
    .finally(() => client.close());
  return seen as PeerCertificate;
}
