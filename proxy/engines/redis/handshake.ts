/** AUTH and HELLO, which may come before login and after it. */
import type { Request } from '../../../shared/engines/redis/requests.js';
import { type Protocol, RedisError } from '../../../shared/engines/redis/resp.js';

export interface Credentials {
  user: string;
  password: string;
}

interface Hello {
  protocol?: Protocol;
  credentials?: Credentials;
  name?: string;
}

export const NO_AUTH = new RedisError('NOAUTH Authentication required.');
export const SYNTAX_ERROR = new RedisError('ERR syntax error');
const HELLO_NEEDS_AUTH = new RedisError(
  'NOAUTH HELLO must be called with the client already authenticated, otherwise use HELLO <proto> AUTH <user> <pass>',
);
const BAD_NAME = new RedisError('ERR Client names cannot contain spaces, newlines or special characters.');
const MAX_NAME_BYTES = 1_024;

export function wrongArity(name: string): RedisError {
  return new RedisError(`ERR wrong number of arguments for '${name}' command`);
}

/** Throws unless a client may go by it. */
export function checkedName(name: string): string {
  if (/[^!-~]/.test(name)) throw BAD_NAME;
  if (name.length > MAX_NAME_BYTES) throw new RedisError(`ERR Client names may have ${MAX_NAME_BYTES} bytes.`);
  return name;
}

export function parseAuth(request: Request): Credentials {
  if (request.count < 2) throw wrongArity('auth');
  if (request.count > 3) throw SYNTAX_ERROR;
  return { user: request.count === 3 ? request.word(1) : 'default', password: request.word(request.count - 1) };
}

export function parseHello(request: Request): Hello {
  if (request.count === 1) return {};
  const version = request.keyword(1);
  if (!/^-?\d+$/.test(version)) throw new RedisError('ERR Protocol version is not an integer or out of range');
  if (version !== '2' && version !== '3') throw new RedisError('NOPROTO unsupported protocol version');
  const hello: Hello = { protocol: version === '2' ? 2 : 3 };
  for (let at = 2; at < request.count; at++) {
    const option = request.keyword(at);
    if (option === 'auth' && at + 2 < request.count) {
      hello.credentials = { user: request.word(++at), password: request.word(++at) };
    } else if (option === 'setname' && at + 1 < request.count) hello.name = checkedName(request.word(++at));
    else throw new RedisError(`ERR Syntax error in HELLO option '${request.word(at, 128)}'`);
  }
  return hello;
}

/** For a client that has not logged in: what it gives, or why that will not do. Undefined for any other command. */
export function readCredentials(request: Request): Credentials | RedisError | undefined {
  try {
    if (request.keyword(0) === 'auth') return parseAuth(request);
    return request.keyword(0) === 'hello' ? (parseHello(request).credentials ?? HELLO_NEEDS_AUTH) : undefined;
  } catch (error) {
    if (error instanceof RedisError) return error;
    throw error;
  }
}
