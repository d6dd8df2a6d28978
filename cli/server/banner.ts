import { join, sep } from 'node:path';
import type { Certificates } from '../../certs/index.js';
import { urlHost } from '../../shared/addresses.js';
import { adminSpeaksTls, type Config } from '../../shared/config/config.js';
import { masterKeyFile } from '../../shared/home.js';

/** Which halves a process runs: `up` is both. */
export type Mode = 'up' | 'proxy' | 'admin';

export interface Started {
  certificates: Certificates;
  clusterFolder?: string;
  /** What `--demo` has to say. */
  demo?: string[];
}

export function shellQuote(text: string): string {
  return /^[\w@%+=:,./-]+$/.test(text) ? text : `'${text.replaceAll("'", `'\\''`)}'`;
}

/** What a node prints once it serves: where it listens, and what to do next. */
export function banner(mode: Mode, config: Config, { certificates, clusterFolder, demo }: Started): string {
  const host = urlHost(config.publicHost);
  const adminUrl = `${adminSpeaksTls(config) ? 'https' : 'http'}://${host}:${config.adminPort}`;
  const elsewhere = clusterFolder && !clusterFolder.startsWith(config.dataDir + sep);
  const facts: [string, string | false | undefined][] = [
    ['Dashboard and API', mode !== 'proxy' && adminUrl],
    ['Pooled port', mode !== 'admin' && `${host}:${config.proxyPort}`],
    ['Direct port', mode !== 'admin' && `${host}:${config.directPort}`],
    ['Data directory', config.dataDir],
    ['PostgreSQL files', elsewhere && `${clusterFolder} (its user cannot reach the data directory)`],
    ['Master key', !config.masterKey && `${masterKeyFile(config)} (keep a copy: backups need it)`],
    ['Operator token', mode !== 'proxy' && !config.operatorToken && join(config.dataDir, 'operator.token')],
  ];
  const trust = [
    "Node's drivers check certificates. For them, run:",
    `  export NODE_EXTRA_CA_CERTS=${shellQuote(certificates.caPath)}`,
  ];
  const next = [
    `Next: sign up at ${adminUrl}, or with \`npx tenantry signup\`.`,
    ...(mode === 'up' ? ['For a sample with two tenants, start with --demo.'] : []),
  ];
  const paragraphs = [
    ['Tenantry is ready.'],
    facts.flatMap(([label, value]) => (value ? [`  ${label.padEnd(19)}${value}`] : [])),
    certificates.generated ? trust : [],
    demo ?? (mode === 'proxy' ? [] : next),
  ];
  return paragraphs
    .filter((lines) => lines.length > 0)
    .map((lines) => `${lines.join('\n')}\n`)
    .join('\n');
}
