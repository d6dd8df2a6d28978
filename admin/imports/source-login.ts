/** Reads how to reach a user's database. Nothing in it can name a file of this host, or a host that goes unchecked. */

import { z } from 'zod';
import type { EngineDescriptor } from '../../shared/engines/descriptor.js';
import { word } from '../http/fields.js';
import { connectionField } from './source.js';

const SSL_MODES = ['disable', 'allow', 'prefer', 'require', 'verify-ca', 'verify-full'] as const;
const FIELD_OF_PARAMETER = new Map([
  ...['host', 'hostaddr', 'port', 'user', 'password', 'sslmode', 'ssl'].map((name) => [name, name] as const),
  ['dbname', 'database'],
]);

export interface LoginSyntax {
  descriptor: EngineDescriptor;
  /** What a URL's scheme, or an object's `type`, may be. */
  kinds: RegExp;
  port: number;
  /** Matches `name=value` for what hosts and ORMs put in their URLs, and is of no account here. */
  ignored: RegExp;
  /** Turns a parameter or field that the engine's own clients know into one of ours. */
  respell?(name: string, value: string): [name: string, value: string];
}

const text = z.string().regex(/^[^\0]{0,1024}$/, 'must be at most 1024 characters, without NUL');

export const sourceLoginFields = z.object({
  host: text.trim().min(1),
  hostaddr: text.trim().optional(),
  port: z.coerce.number().int().min(1).max(65535),
  database: text.trim().min(1),
  user: text.trim().min(1),
  password: text.default(''),
  sslmode: word(SSL_MODES).optional(),
  ssl: z.union([z.boolean(), z.stringbool()]).optional(),
  ca: z.string().max(65_536).optional().describe('PEM text of the authority to trust'),
});

export type SourceLogin = z.infer<typeof sourceLoginFields>;

export function readSourceLogin(syntax: LoginSyntax): z.ZodType<SourceLogin> {
  return connectionField
    .transform((given, context): unknown => {
      try {
        const source = typeof given === 'string' ? given : (given.connection_string ?? given.url ?? given);
        const login =
          typeof source === 'string'
            ? readConnectionString(syntax, source.trim())
            : readObject(syntax, given as object);
        return { port: syntax.port, ...login };
      } catch (error) {
        const message = error instanceof URIError ? 'has a bare %; write it as %25' : (error as Error).message;
        context.addIssue({ code: 'custom', message });
        return z.NEVER;
      }
    })
    .pipe(sourceLoginFields);
}

function readObject(
  { descriptor: { database }, kinds, respell }: LoginSyntax,
  given: { type?: unknown; username?: unknown; dbname?: unknown },
): object {
  if (given.type !== undefined && !kinds.test(String(given.type).trim()))
    throw new Error(`this type is not supported yet for a ${database} workspace; import from ${database}`);
  const named = Object.entries(given).map(
    ([name, value]) => (typeof value === 'string' && respell?.(name, value)) || [name, value],
  );
  return { user: given.username, database: given.dbname, ...Object.fromEntries(named) };
}

function readConnectionString(syntax: LoginSyntax, source: string): object {
  const parameters = /^\w+\s*=/.test(source) ? readKeywords(source) : readUrl(syntax, source);
  const login: Record<string, string> = {};
  for (const parameter of parameters) {
    const [name, value] = syntax.respell?.(...parameter) ?? parameter;
    const field = FIELD_OF_PARAMETER.get(name.toLowerCase());
    if (field && value !== '') login[field] = value;
    else if (!field && !syntax.ignored.test(`${name}=${value}`)) {
      // What stands where a name should may be the rest of a password.
      const named = /^(ssl[\w-]+|passfile|service\w*|options)$/.test(name)
        ? `the parameter ${name}`
        : 'an unknown parameter';
      throw new Error(`has ${named}, which is not allowed; remove it`);
    }
  }
  return { host: login.hostaddr, database: login.user, ...login };
}

function readUrl({ descriptor, kinds, port }: LoginSyntax, source: string): [string, string][] {
  // libpq allows an empty host before `?host=`; the URL class does not.
  const url = URL.parse(source.replace(/^jdbc:/i, '').replace(/@(?=\/|\?|$)/, '@localhost'));
  if (!url || !kinds.test(url.protocol.replace(/(\+\w+)?:$/, ''))) {
    throw new Error(
      `must be a ${descriptor.database} URL such as ${descriptor.schemes[0]}://user:password@host:${port}/database`,
    );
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
