import { CONTINUED, HEADER_BYTES, MessageReader } from '../../../../shared/engines/postgres/message-reader.js';
import { SCAN_ASIDE_BYTES, scanSqlAside } from '../../../../shared/engines/postgres/sql/scan-aside.js';
import { SQLSTATE, WireError } from '../../../../shared/engines/postgres/sqlstate.js';
import type { Refusal } from '../../../../shared/errors.js';
import { type Definition, definitionOf, readSql, Sql } from '../sql/sql.js';
import { FRONTEND, malformed, nameEnd } from '../wire/frontend-messages.js';

const MAX_MESSAGE_BYTES = 256 << 20;
const MAX_SQL_BYTES = 16 << 20;
const MAX_CONTROL_BYTES = 64 << 10;
/** Of a longer Bind or FunctionCall, this much is gathered and the rest is streamed. */
const HEAD_BYTES = 256 << 10;

export function sqlTooLong(): Refusal {
  const message = `one SQL text may be ${MAX_SQL_BYTES >> 20} MB long`;
  return new WireError(SQLSTATE.programLimitExceeded, message, 'Pass large values as parameters, or use COPY.');
}

/** A client's messages, each checked against the limits and gathered as far as the relay must see it. */
export class Incoming extends MessageReader {
  /** The SQL of the current Query or Parse; undefined when it is over the limit. */
  definition: Definition | undefined = undefined;

  /** True once the current message can be acted on. A promise means that a long text is being read elsewhere. */
  ready(): boolean | Promise<void> {
    const { type, length } = this;
    if (type === CONTINUED) return true;
    switch (type) {
      case FRONTEND.query:
      case FRONTEND.parse:
        if (length <= MAX_SQL_BYTES) return this.definition !== undefined || (this.gather() && this.#readSql());
        return this.#withinLimit() && this.gather(HEAD_BYTES);
      case FRONTEND.bind:
      case FRONTEND.functionCall:
        return this.#withinLimit() && this.gather(HEAD_BYTES);
      case FRONTEND.copyData:
        return this.#withinLimit();
      case FRONTEND.execute:
      case FRONTEND.sync:
      case FRONTEND.describe:
      case FRONTEND.close:
      case FRONTEND.flush:
      case FRONTEND.copyDone:
      case FRONTEND.copyFail:
      case FRONTEND.terminate:
        if (length > MAX_CONTROL_BYTES) throw new WireError(SQLSTATE.protocolViolation, 'invalid message length');
        return this.gather();
      default:
        throw new WireError(SQLSTATE.protocolViolation, `invalid frontend message type ${type}`);
    }
  }

  override consume(): void {
    this.definition = undefined;
    super.consume();
  }

  override rewind(): void {
    this.definition = undefined;
    super.rewind();
  }

  #withinLimit(): true {
    if (this.length <= MAX_MESSAGE_BYTES) return true;
    const message = `a message may be ${MAX_MESSAGE_BYTES >> 20} MB long`;
    throw new WireError(SQLSTATE.programLimitExceeded, message, 'Send large values in parts, or with COPY.');
  }

  #readSql(): true | Promise<void> {
    const { bytes, end } = this;
    const isQuery = this.type === FRONTEND.query;
    const from = isQuery ? this.start + HEADER_BYTES : nameEnd(bytes, this.start + HEADER_BYTES, end) + 1;
    if (end - from >= SCAN_ASIDE_BYTES) return this.#readAside(from, isQuery);
    if (!isQuery) this.definition = definitionOf(bytes.toString('latin1', from, end));
    else if (from === end || bytes[end - 1] !== 0) throw malformed();
    // PostgreSQL runs nothing of a Query that has a second terminator.
    else this.definition = { body: '', sql: readSql(bytes, from, end - 1) };
    return true;
  }

  async #readAside(from: number, isQuery: boolean): Promise<void> {
    const { bytes, start, end } = this;
    const body = bytes.toString('latin1', from, end);
    const length = body.indexOf('\0');
    if (length < 0) throw malformed();
    const sql = new Sql(body.slice(0, length), await scanSqlAside(bytes, from, from + length));
    if (this.bytes === bytes && this.start === start) this.definition = { body: isQuery ? '' : body, sql };
  }
}
