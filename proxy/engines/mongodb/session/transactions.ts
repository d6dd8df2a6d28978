import { edit } from '../../../../shared/engines/mongodb/bson.js';
import type { Command } from '../../../../shared/engines/mongodb/messages.js';
import type { Refusal } from '../../../../shared/errors.js';

/** As long as a server lets one last. */
const LIFETIME_MS = 60_000;
const PASSING = ['unreachable', 'unavailable', 'too-many-connections', 'terminated'];

export function continuesTransaction({ fields }: Command): boolean {
  return fields.has('autocommit') && !fields.has('startTransaction');
}

export function endsTransaction({ name }: Command): boolean {
  return name === 'commitTransaction' || name === 'abortTransaction';
}

export function sessionIdOf({ fields }: Command): string {
  return fields.get('lsid')?.value.toString('latin1') ?? '';
}

/** A primary has every write anyway, and refuses to wait for a time that it has not reached. */
export function withoutClusterTime(command: Command): Command {
  const readConcern = command.fields.get('readConcern')?.document;
  return readConcern ? command.with({ readConcern: edit(readConcern, { afterClusterTime: undefined }) }) : command;
}

/** What tells a driver that it may safely try again, as a server would for the like of `refusal`. */
export function labelsFor(command: Command, refusal: Refusal): string[] | undefined {
  if (!PASSING.includes(refusal.reason) || !command.fields.has('txnNumber')) return undefined;
  const isMidway = command.fields.has('autocommit') && !endsTransaction(command);
  return [isMidway ? 'TransientTransactionError' : 'RetryableWriteError'];
}

/** What it takes to abort a transaction. */
export interface OpenTransaction {
  sessionId: string;
  txnNumber: bigint;
  until: number;
}

/** The transactions that this process has seen begin and not end. Each command of one may come by another connection. */
export class Transactions {
  /** By the connection that it used last. */
  readonly #byClient = new Map<object, OpenTransaction>();
  readonly #clients = new Map<string, object>();

  /** For a command that is part of a transaction. */
  note(client: object, command: Command): void {
    const sessionId = sessionIdOf(command);
    const number = command.fields.get('txnNumber')?.number ?? 0;
    this.forget(client);
    this.forget(this.#clients.get(sessionId));
    if (endsTransaction(command) || !Number.isSafeInteger(number)) return;
    this.#byClient.set(client, { sessionId, txnNumber: BigInt(number), until: performance.now() + LIFETIME_MS });
    this.#clients.set(sessionId, client);
  }

  of(client: object): OpenTransaction | undefined {
    const open = this.#byClient.get(client);
    return open && open.until > performance.now() ? open : undefined;
  }

  forget(client: object | undefined): void {
    const open = client && this.#byClient.get(client);
    if (!open) return;
    this.#byClient.delete(client);
    this.#clients.delete(open.sessionId);
  }
}
