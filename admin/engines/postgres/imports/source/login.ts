/** Reads how to reach a user's database. Nothing in it can name a file of this host, or a host that goes unchecked. */

import { z } from 'zod';
import { word } from '../../../../http/fields.js';
import { connectionField } from '../../../../imports/source.js';

const SSL_MODES = ['disable', 'allow', 'prefer', 'require', 'verify-ca', 'verify-full'] as const;
const FIELD_OF_PARAMETER = new Map([
  ...['host', 'hostaddr', 'port', 'user', 'password', 'sslmode', 'ssl'].map((name) => [name, name] as const),
  ['dbname', 'database'],
]);
/** Found in the URLs that hosts and ORMs hand out, and of no account here. */
const IGNORED_PARAMETER =
  /^(application_name|channel_binding|client_encoding|connect_timeout|connection_limit|gssencmode|keepalives\w*|pgbouncer|pool_timeout|schema|sslnegotiation|target_session_attrs|uselibpqcompat)$/;

const text = z.string().regex(/^[^\0]{0,1024}$/, 'must be at most 1024 characters, without NUL');

const fields = z.object({
  type: word(['PostgreSQL', 'postgres', 'pg']).optional().describe('Only PostgreSQL is supported'),
  host: text.trim().min(1),
  hostaddr: text.trim().optional(),
  port: z.coerce.number().int().min(1).max(65535).default(5432),
  database: text.trim().min(1),
  user: text.trim().min(1),
  password: text.default(''),
  sslmode: word(SSL_MODES).optional(),
  ssl: z.union([z.boolean(), z.stringbool()]).optional(),
  ca: z.string().max(65_536).optional().describe('PEM text of the authority to trust'),
});

export type SourceLogin = z.infer<typeof fields>;

export const sourceLogin = connectionField
  .transform((given, context): unknown => {
    try {
      const source = typeof given === 'string' ? given : (given.connection_string ?? given.url ?? given);
      return typeof source === 'string' ? readConnectionString(source.trim()) : withAliases(given as object);
    } catch (error) {
      const message = error instanceof URIError ? 'has a bare %; write it as %25' : (error as Error).message;
      context.addIssue({ code: 'custom', message });
      return z.NEVER;
    }
  })
  .pipe(fields);

function withAliases(given: { type?: unknown; username?: unknown; dbname?: unknown }): object {
  if (/mysql|maria|mongo|redis/i.test(String(given.type)))
    throw new Error('this type is not supported yet; use PostgreSQL');
  return { user: given.username, database: given.dbname, ...given };
}

function readConnectionString(source: string): object {
  const parameters = /^\w+\s*=/.test(source) ? readKeywords(source) : readUrl(source);
  const login: Record<string, string> = {};
  for (const [name, value] of parameters) {
    const field = FIELD_OF_PARAMETER.get(name.toLowerCase());
    if (field && value !== '') login[field] = value;
    else if (!field && !IGNORED_PARAMETER.test(name) && `${name}=${value}` !== 'sslrootcert=system') {
      // What stands where a name should may be the rest of a password.
      const named = /^(ssl\w+|passfile|service\w*|options)$/.test(name)
        ? `the parameter ${name}`
        : 'an unknown parameter';
      throw new Error(`has ${named}, which is not allowed; remove it`);
    }
  }
  return { host: login.hostaddr, database: login.user, ...login };
}

function readUrl(source: string): [string, string][] {
  // libpq allows an empty host before `?host=`; the URL class does not.
  const url = URL.parse(source.replace(/^jdbc:/i, '').replace(/@(?=\/|\?|$)/, '@localhost'));
  if (!url || !/^postgres(ql)?(\+\w+)?:$/.test(url.protocol)) {
    throw new Error('must be a PostgreSQL URL such as postgresql://user:password@host:5432/database');
  }
  const host = url.hostname.replace(/^\[|\]$/g, '');
  const parts = { host, port: url.port, user: url.username, password: url.password, dbname: url.pathname.slice(1) };
  const decoded = Object.entries(parts).map(([name, value]): [string, string] => [name, decodeURIComponent(value)]);
  return [...decoded, ...new URLSearchParams(url.search.replaceAll('+', '%2B'))];
}

function readKeywords(source: string): [string, string][] {
  const pairs = [...source.matchAll(/(\w+)\s*=\s*(?:'((?:[^'\\]|\\.)*)'|((?:[^\s\\]|\\.)*))\s*/gy)];
  if (pairs.map(([whole]) => whole).join('') !== source) throw new Error('must be pairs such as host=db user=app');
  return pairs.map(([, name = '', quoted, bare = '']) => [name, (quoted ?? bare).replace(/\\(.)/g, '$1')]);
}
