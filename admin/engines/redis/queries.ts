/** One command over HTTP. Its reply is given as RESP2 has it, which is how valkey-cli shows it. */
import { isUtf8 } from 'node:buffer';
import { type Command, commandOf } from '../../../shared/engines/redis/commands.js';
import { DDL_ON_TENANT, errorOf } from '../../../shared/engines/redis/errors.js';
import { Request, splitWords } from '../../../shared/engines/redis/requests.js';
import {
  bytesOf,
  decode,
  RedisError,
  ReplyScanner,
  TYPE,
  toLatin1,
  type Value,
} from '../../../shared/engines/redis/resp.js';
import { ApiError, Refusal } from '../../../shared/errors.js';
import { RawJson } from '../../../shared/raw-json.js';
import type { Queries, Query, QueryReply, ResultShape, RowSink } from '../../engine/queries.js';
import { CONNECTION_LOST, Conversation } from '../../queries/conversation.js';
import { ResultLimits } from '../../queries/result-limits.js';

const NEEDS_CONNECTION = /^(multi|exec|discard|watch|unwatch|auth|hello|reset|quit|client\|(reply|tracking|caching))$/;
const UNAVAILABLE = /^(TRYAGAIN|LOADING|BUSY |ERR max number of clients)/;

export const queries: Queries = {
  parse(text, params): Query {
    const request = Request.of([...wordsOf(text), ...params.map(argumentOf)]);
    const command = commandOf(request);
    if (command && needsConnection(command)) {
      const message = `${command.label} needs a connection that lasts; use a driver, or EVAL for several steps as one.`;
      throw new ApiError('bad_request', message);
    }
    return {
      requireDataOnly(): void {
        if (command?.need === 'ddl') throwFailure(new RedisError(DDL_ON_TENANT));
      },
      async run(caller, destination, shape) {
        const session = new Session(await caller.services.gateway.connect(destination).catch(throwFailure));
        return session.whileCallerWaits(caller, () => session.run(request, shape)).catch(throwFailure);
      },
    };
  },
  // Codes such as WRONGTYPE are names already.
  errorName: () => undefined,
};

function needsConnection({ kind, name }: Command): boolean {
  return kind === 'subscription' || NEEDS_CONNECTION.test(name);
}

function wordsOf(text: string): string[] {
  let words: string[];
  try {
    words = splitWords(toLatin1(text.replace(/^\uFEFF/, '')));
  } catch {
    throw new ApiError('bad_request', 'The command has unbalanced quotes; close them, or pass the value in params.');
  }
  if (words.length === 0) throw new ApiError('bad_request', 'The query is empty; send one command, such as GET name.');
  return words;
}

/** A string is itself, `{"base64": …}` is bytes, and anything else is its JSON as it was sent. */
function argumentOf(json: string, index: number): string {
  const value = JSON.parse(json);
  if (value === null) throw new ApiError('bad_request', `params[${index}] is null, which Redis has no way to store.`);
  if (typeof value.base64 !== 'string' || Object.keys(value).length > 1)
    return toLatin1(typeof value === 'string' ? value : json);
  if (!/^[\w+/-]*={0,2}$/.test(value.base64))
    throw new ApiError('bad_request', `params[${index}] is not valid base64.`);
  return Buffer.from(value.base64, 'base64').toString('latin1');
}

function jsonOf(value: Value): string {
  if (Array.isArray(value)) return `[${value.map(jsonOf).join(',')}]`;
  if (value instanceof RedisError) return JSON.stringify({ error: bytesOf(value.message).toString() });
  if (typeof value !== 'string') return String(value);
  const bytes = bytesOf(value);
  return JSON.stringify(isUtf8(bytes) ? bytes.toString() : { base64: bytes.toString('base64') });
}

function throwFailure(error: unknown): never {
  if (error instanceof Refusal && error.reason === 'bad-password') {
    throw new ApiError('not_found', 'That database does not exist, or is not yet ready; check its name and status.');
  }
  const failure = error instanceof Refusal ? errorOf(error) : error;
  if (!(failure instanceof RedisError)) throw error;
  const message = bytesOf(failure.message).toString();
  const fields = { error_name: failure.code };
  if (message === DDL_ON_TENANT) throw new ApiError('bad_request', message, { ...fields, reason: 'ddl_on_tenant' });
  if (failure.code === 'NOPERM') throw new ApiError('permission_denied', message, fields);
  if (error instanceof Refusal && error.reason === 'unavailable') throw new ApiError('conflict', message, fields);
  if (UNAVAILABLE.test(message)) throw new ApiError('unavailable', message, fields, { 'Retry-After': '1' });
  throw new ApiError('bad_request', message, fields);
}

/** A reply as it arrives. The elements of an array are its rows, and any other value is one row. */
class Result extends ResultLimits {
  readonly sink: RowSink | undefined;
  readonly #scanner = new ReplyScanner();
  readonly #rows: string[] = [];
  #header = '';
  /** Undefined until the start of the reply has told. */
  #expected: number | undefined;
  #parts: Buffer[] = [];
  #bytes = 0;

  constructor(
    private readonly rowLimit: number,
    private readonly shape: ResultShape,
  ) {
    super(rowLimit, shape.budget);
    this.sink = shape.overflow?.(rowLimit);
  }

  /** True once no more of it is needed. Throws the server's error. */
  push(chunk: Buffer): boolean {
    let at = 0;
    if (this.#expected === undefined) {
      if (!this.#header && chunk[0] !== TYPE.array) this.#expected = 1;
      else {
        at = chunk.indexOf('\n') + 1;
        this.#header += chunk.toString('latin1', 0, at || chunk.length);
        if (at === 0) return false;
        this.#expected = Number(this.#header.slice(1));
      }
    }
    while (at < chunk.length && !this.cutBy) {
      const end = this.#scanner.scan(chunk, at);
      const part = Buffer.from(chunk.subarray(at, end < 0 ? undefined : end));
      at += part.length;
      this.#parts.push(part);
      this.#bytes += part.length;
      const isError = !this.#header && this.#parts[0]?.[0] === TYPE.error;
      if (this.#bytes > this.shape.budget.left && !isError) this.#tooLarge();
      else if (end >= 0) this.#addRow();
    }
    return this.cutBy !== undefined || this.rowsRead >= this.#expected;
  }

  async reply(): Promise<QueryReply> {
    const isArray = this.#header !== '' && this.#expected !== -1;
    const rows = isArray
      ? ((await this.sink?.finish())?.text ?? `[${this.#rows.join(',')}]`)
      : (this.#rows[0] ?? 'null');
    const count = isArray && this.sink ? this.rowsRead : rows === 'null' ? 0 : this.#rows.length;
    const result = { value: new RawJson(rows), row_count: count };
    return { result, truncated: this.cutBy !== undefined, truncated_by: this.cutBy, max_rows_limit: this.rowLimit };
  }

  #tooLarge(): void {
    if (this.sink)
      throw new ApiError('bad_request', 'One value is too large for a reply; read it in parts, or use a driver.');
    this.cutBy = 'bytes';
  }

  #addRow(): void {
    const value = decode(Buffer.concat(this.#parts));
    this.#parts = [];
    this.#bytes = 0;
    if (value instanceof RedisError && !this.#header) throw value;
    const json = jsonOf(value);
    if (this.sink && this.#header) {
      this.rowsRead++;
      this.sink.add(json);
      return;
    }
    this.countRow();
    if (this.charge(Buffer.byteLength(json) + 1)) this.#rows.push(json);
    else if (this.sink) this.#tooLarge();
  }
}

/** Each request has a session of its own, so nothing that it sets reaches the next. */
class Session extends Conversation<Result> {
  async run(request: Request, shape: ResultShape): Promise<QueryReply> {
    const { max_rows_per_query: maxRows, query_timeout_ms: timeoutMs } = this.settings;
    const result = new Result(maxRows, shape);
    const giveUp = (): void =>
      this.abort(new ApiError('bad_request', `The command had no reply within ${timeoutMs} ms.`));
    const timer = timeoutMs > 0 ? setTimeout(giveUp, timeoutMs) : undefined;
    try {
      await this.send(request.bytes, result);
      return await result.reply();
    } catch (error) {
      result.discard();
      throw error;
    } finally {
      clearTimeout(timer);
      this.abort(undefined);
    }
  }

  protected receive(chunk: Buffer): void {
    const result = this.request;
    if (result?.push(chunk)) this.succeed();
    this.pauseUntil(result?.sink?.backlog);
  }

  protected connectionLost(): Error {
    return new ApiError('unavailable', CONNECTION_LOST, {}, { 'Retry-After': '1' });
  }
}
