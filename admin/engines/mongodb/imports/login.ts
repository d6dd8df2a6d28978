/** Reads how to reach a user's database. Nothing in it can name a file of this host, or a host that goes unchecked. */

import { z } from 'zod';
import { connectionField } from '../../../imports/source.js';
import { type SourceLogin, sourceLoginFields } from '../../../imports/source-login.js';
import { parseMember } from '../servers/server-url.js';

const MAX_MEMBERS = 10;
const EXAMPLE = 'must be a MongoDB URL such as mongodb://user:password@host:27017/database';
const NOT_ALLOWED = /^(tls\w*File\w*|proxy\w+|authMechanismProperties|srvServiceName)$/i;

export interface MongoSource extends SourceLogin {
  /** The other members that its URL lists. */
  others: { host: string; port: number }[];
  /** `host` is a name whose SRV records list the members. */
  srv: boolean;
  authSource?: string;
  authMechanism?: 'SCRAM-SHA-1' | 'SCRAM-SHA-256' | 'PLAIN';
}

const { shape } = sourceLoginFields;
const fields = sourceLoginFields.extend({
  port: shape.port.default(27017),
  user: shape.password,
  database: z
    .string()
    .trim()
    .regex(/^[^\0/\\. "$]{0,63}$/, 'is not the name of a database')
    .default(''),
  others: z
    .array(z.object({ host: shape.host, port: shape.port }))
    .max(MAX_MEMBERS - 1)
    .default([]),
  srv: z.boolean().default(false),
  authSource: shape.database.optional(),
  authMechanism: z.enum(['SCRAM-SHA-1', 'SCRAM-SHA-256', 'PLAIN']).optional(),
});

export const sourceLogin: z.ZodType<MongoSource> = connectionField
  .transform((given, context): unknown => {
    try {
      const {
        connection_string,
        url = connection_string,
        type = 'mongodb',
        ...rest
      } = typeof given === 'string' ? ({ url: given } as Record<string, unknown>) : given;
      if (!/^mongo(db)?$/i.test(String(type).trim()))
        throw new Error('this type is not supported yet for a MongoDB workspace; import from MongoDB');
      const { username, dbname, auth_source, tls } = rest;
      return {
        user: username,
        database: dbname,
        authSource: auth_source,
        ssl: tls,
        ...(typeof url === 'string' && readUrl(url.trim())),
        ...rest,
      };
    } catch (error) {
      const message = error instanceof URIError ? 'has a bare %; write it as %25' : (error as Error).message;
      context.addIssue({ code: 'custom', message });
      return z.NEVER;
    }
  })
  .pipe(fields);

/** Options that only tune a driver are of no account here. */
function readUrl(url: string): object {
  const [, scheme, credentials = '', members = '', database = '', query = ''] =
    /^(mongodb(?:\+srv)?):\/\/(?:([^/?]*)@)?([^/?@]+)(?:\/([^?]*))?(?:\?(.*))?$/i.exec(url) ?? [];
  if (!scheme) throw new Error(EXAMPLE);
  const given = [...new URLSearchParams(query)];
  const [forbidden] = given.find(([name]) => NOT_ALLOWED.test(name)) ?? [];
  if (forbidden) throw new Error(`has the parameter ${forbidden}, which is not allowed; remove it`);
  const options = new Map(given.map(([name, value]) => [name.toLowerCase(), value]));
  const isOn = (...names: string[]): boolean => names.some((name) => /^true$/i.test(options.get(name) ?? ''));
  const srv = /srv/i.test(scheme);
  const tls = options.has('tls') || options.has('ssl') ? isOn('tls', 'ssl') : srv;
  const verified = isOn('tlsallowinvalidhostnames') ? 'verify-ca' : 'verify-full';
  const [user = '', ...password] = credentials.split(':');
  const [first, ...others] = members.split(',').map(parseMember);
  const mechanism = options.get('authmechanism')?.toUpperCase();
  return {
    ...first,
    others,
    srv,
    user: decodeURIComponent(user),
    password: decodeURIComponent(password.join(':')),
    database: decodeURIComponent(database),
    authSource: options.get('authsource') || (srv ? 'admin' : undefined),
    authMechanism: mechanism === 'DEFAULT' ? undefined : mechanism,
    sslmode: !tls ? 'disable' : isOn('tlsinsecure', 'tlsallowinvalidcertificates') ? 'require' : verified,
  };
}
