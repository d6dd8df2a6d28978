import type { Document } from 'bson';
import { plural } from '../../../../shared/client/plural.js';
import { bson, type Element, elementsOf, fieldsOf } from '../../../../shared/engines/mongodb/bson.js';
import { COMMANDS } from '../../../../shared/engines/mongodb/commands.js';
import { CODE } from '../../../../shared/engines/mongodb/errors.js';
import { bodyOf, encodeMessage, MessageReader } from '../../../../shared/engines/mongodb/messages.js';
import type { Gateway, GatewayRequest, GatewaySession } from '../../../../shared/gateway.js';
import { CONNECTION_LOST, Conversation } from '../../../queries/conversation.js';
import { addressed } from '../language/outline.js';
import { serialize } from '../language/script.js';
import { CommandFailure } from './failures.js';

/** A connection to one database, through the proxy. It runs one command at a time. */
export class Session extends Conversation<{ reply?: Buffer }> {
  readonly #messages = new MessageReader();

  static async open(gateway: Gateway, request: GatewayRequest): Promise<Session> {
    return new Session(await gateway.connect(request), request.database);
  }

  private constructor(
    link: GatewaySession,
    readonly database: string,
  ) {
    super(link);
  }

  /** Resolves to the reply's body. Fails if any of the command's statements does. */
  async command(given: Document): Promise<Buffer> {
    const { on, command } = addressed(given, this.database);
    const $db = COMMANDS.get(Object.keys(command)[0] ?? '')?.onAdmin ? 'admin' : on;
    const request = { reply: Buffer.alloc(0) };
    await this.send(encodeMessage(serialize({ ...command, $db })), request);
    const fields = fieldsOf(request.reply);
    const [writeError] = elementsOf(fields.get('writeErrors')?.document ?? Buffer.alloc(0));
    if (writeError) throw failureOf(writeError, fields.get('n')?.number);
    const unconfirmed = fields.get('writeConcernError');
    if (unconfirmed) throw failureOf(unconfirmed);
    if (fields.get('ok')?.isSet) return request.reply;
    throw new CommandFailure(bson().deserialize(request.reply));
  }

  close(): void {
    this.abort(undefined);
  }

  protected receive(chunk: Buffer): void {
    this.#messages.push(chunk);
    const message = this.#messages.next();
    if (!message || !this.request) return;
    this.request.reply = bodyOf(message);
    this.succeed();
  }

  protected connectionLost(): Error {
    return new CommandFailure({ code: CODE.HostUnreachable, errmsg: CONNECTION_LOST });
  }
}

function failureOf({ value }: Element, written = 0): CommandFailure {
  const { code, errmsg, errInfo } = bson().deserialize(value);
  const rest =
    written > 0
      ? `. Its other statements wrote ${plural(written, 'document')}, which ${written === 1 ? 'stays' : 'stay'}`
      : '';
  return new CommandFailure({ code, errmsg: errmsg + rest, errInfo });
}
