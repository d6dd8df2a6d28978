import type { Duplex } from 'node:stream';
import { ER, errorOf, MysqlError } from '../../../../shared/engines/mysql/errors.js';
import { CAPABILITY } from '../../../../shared/engines/mysql/wire/constants.js';
import { errorMessage } from '../../../../shared/engines/mysql/wire/messages.js';
import {
  frame,
  HEADER_BYTES,
  lengthAt,
  MAX_PAYLOAD,
  packetCount,
} from '../../../../shared/engines/mysql/wire/packets.js';
import type { Refusal } from '../../../../shared/errors.js';
import { ClientGone } from '../../../login/pending-connection.js';
import { ClientSocket, type MessageInput } from '../../../sockets/client-socket.js';

/** MySQL's own default for `max_allowed_packet`. */
const MAX_MESSAGE_BYTES = 64 << 20;
const PASSED_TO_SERVER =
  CAPABILITY.foundRows |
  CAPABILITY.localFiles |
  CAPABILITY.multiResults |
  CAPABILITY.psMultiResults |
  CAPABILITY.sessionTrack |
  CAPABILITY.deprecateEof;

/** The bytes that a client has sent and the session has yet to take. */
class Input implements MessageInput {
  buffered = 0;
  #chunks: Buffer[] = [];

  push(chunk: Buffer): void {
    this.#chunks.push(Buffer.from(chunk));
    this.buffered += chunk.length;
  }

  giveBack(): void {}

  /** A buffer that starts with the next `count` bytes. */
  peek(count: number): Buffer {
    if ((this.#chunks[0] as Buffer).length < count) this.#chunks = [Buffer.concat(this.#chunks)];
    return this.#chunks[0] as Buffer;
  }

  take(count: number): Buffer {
    const bytes = this.peek(count);
    this.buffered -= count;
    if (bytes.length === count) return this.#chunks.shift() as Buffer;
    this.#chunks[0] = bytes.subarray(count);
    return bytes.subarray(0, count);
  }
}

/** One client's stream after login, as numbered packets. It outlasts a change of user. */
export class Client {
  readonly socket: ClientSocket<Input>;
  /** The capabilities that its backend must have too. */
  readonly options: number;
  /** That of the next packet, whoever sends it. */
  sequence = 0;
  multiStatements: boolean;
  closed = false;
  /** The size of the message that is being read or served. */
  messageBytes = 0;
  onDrain: (() => void) | undefined;
  onGone: (() => void) | undefined;
  #wake: (() => void) | undefined;

  constructor(
    readonly stream: Duplex,
    readonly id: number,
    readonly capabilities: number,
    unread?: Buffer,
  ) {
    this.multiStatements = (capabilities & CAPABILITY.multiStatements) !== 0;
    this.options = (capabilities & PASSED_TO_SERVER) | (this.multiStatements ? CAPABILITY.multiResults : 0);
    this.socket = new ClientSocket(stream, new Input());
    if (unread?.length) this.socket.input.push(unread);
    this.socket.listen({
      onInput: () => (this.#wake ? this.#awake() : this.socket.throttle(true)),
      onDrain: () => {
        this.onDrain?.();
        this.#awake();
      },
      onGone: () => {
        this.onGone?.();
        this.close();
      },
    });
  }

  /** The next message, however many packets it takes. None is read while the client leaves replies unread. */
  async read(): Promise<Buffer> {
    this.messageBytes = 0;
    let packet = this.#takePacket();
    for (; !packet; packet = this.#takePacket()) await this.#sleep();
    if (packet.length < MAX_PAYLOAD) return packet;
    const packets = [packet];
    while (packets.at(-1)?.length === MAX_PAYLOAD) packets.push(await this.readPacket(this.messageBytes));
    return Buffer.concat(packets);
  }

  /** `after` is the size of the message so far. */
  async readPacket(after = 0): Promise<Buffer> {
    this.messageBytes = after;
    let packet = this.#takePacket();
    for (; !packet; packet = this.#takePacket()) await this.#sleep();
    return packet;
  }

  send(payload: Buffer): void {
    this.socket.output.add(frame(payload, this.sequence));
    this.sequence += packetCount(payload.length);
    this.socket.flush();
  }

  close(error?: Refusal): void {
    if (this.closed) return;
    if (error) this.send(errorMessage(errorOf(error)));
    this.closed = true;
    this.socket.close();
    this.#awake();
  }

  #takePacket(): Buffer | undefined {
    const { input, congested } = this.socket;
    if (this.closed) throw new ClientGone();
    if (input.buffered < HEADER_BYTES || congested) return undefined;
    const header = input.peek(HEADER_BYTES);
    const length = lengthAt(header, 0);
    const inOrder = header[3] === (this.sequence & 0xff);
    const fits = this.messageBytes + length <= MAX_MESSAGE_BYTES;
    if (inOrder && fits && input.buffered < HEADER_BYTES + length) return undefined;
    this.sequence = (header[3] as number) + 1;
    if (!inOrder) throw new MysqlError(ER.packetsOutOfOrder, 'Got packets out of order');
    if (!fits) throw new MysqlError(ER.packetTooLarge, "Got a packet bigger than 'max_allowed_packet' bytes");
    this.messageBytes += length;
    return input.take(HEADER_BYTES + length).subarray(HEADER_BYTES);
  }

  #sleep(): Promise<void> {
    this.socket.throttle(this.socket.congested);
    return new Promise((resolve) => {
      this.#wake = resolve;
    });
  }

  #awake(): void {
    const wake = this.#wake;
    this.#wake = undefined;
    wake?.();
  }
}
